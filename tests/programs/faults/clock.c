/* With a number in the file "days", the calendar is that many days ahead. */
#include <stdlib.h>
#include <time.h>

#include "tests/programs/faults/faults.h"

INTERPOSED time_t time(time_t *timer)
{
    char text[32];
    time_t now = NEXT(time)(NULL);
    if (fault_read("days", text, sizeof text))
        now += strtol(text, NULL, 10) * 24 * 3600;
    if (timer)
        *timer = now;
    return now;
}
