/* A membership's file. One that is accepted means the same when it has been written and read again.
 */
#include "daemon/sync/membership.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct membership_record record, again;
    VKW_AUTO(vkw_buffer) text = {0};
    if (membership_record_parse(VKW_BYTES(data, size), &record, NULL))
        return 0;
    membership_record_write(&record, &text);
    FUZZ_REQUIRE(membership_record_parse(VKW_VIEW(text), &again, NULL) == VKW_OK);
    FUZZ_REQUIRE(
        strcmp(again.mirror.text, record.mirror.text) == 0 &&
        again.dropped_in == record.dropped_in && vkw_bytes_equal(again.invite, record.invite) &&
        membership_record_names(&again, FUZZ_APP) == membership_record_names(&record, FUZZ_APP));
    return 0;
}
