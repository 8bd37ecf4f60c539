#include <ctype.h>
#include <stdio.h>

#include "lib/util/text.h"

#define WORD_MAX 32

static bool same_letter(char typed, char known)
{
    return (typed == '_' || typed == ' ' ? '-' : tolower((unsigned char)typed)) == known;
}

/* Letters that are added, dropped, replaced, or swapped with their neighbour. */
static size_t edit_distance(const char *typed, const char *known)
{
    size_t rows = strnlen(typed, WORD_MAX), columns = strnlen(known, WORD_MAX);
    size_t cost[WORD_MAX + 1][WORD_MAX + 1] = {{0}};
    for (size_t i = 0; i <= rows; i++) {
        for (size_t j = 0; j <= columns; j++) {
            size_t best = i + j;
            if (i && j)
                best = VKW_MIN(VKW_MIN(cost[i - 1][j], cost[i][j - 1]) + 1,
                               cost[i - 1][j - 1] + !same_letter(typed[i - 1], known[j - 1]));
            if (i > 1 && j > 1 && same_letter(typed[i - 1], known[j - 2]) &&
                same_letter(typed[i - 2], known[j - 1]))
                best = VKW_MIN(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[rows][columns];
}

void vkw_suggest(struct vkw_suggestion *suggestion, const char *known)
{
    const char *typed = suggestion->typed;
    size_t shared = 0, distance = edit_distance(typed, known);
    while (typed[shared] && same_letter(typed[shared], known[shared]))
        shared++;
    bool near = distance <= VKW_MAX(strlen(known) / 3, 1) || shared >= 4;
    if (near && (!suggestion->nearest || distance < suggestion->distance))
        *suggestion = (struct vkw_suggestion){typed, known, distance};
}

struct vkw_text vkw_suggestion_text(const struct vkw_suggestion *suggestion, const char *prefix)
{
    struct vkw_text text = {""};
    if (suggestion->nearest)
        snprintf(text.text, sizeof text.text, "; is it %s%s?", prefix, suggestion->nearest);
    return text;
}
