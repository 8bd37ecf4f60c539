/* Invites. One that is accepted means the same when it has been written and read again. */
#include "lib/fleet/invite.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    VKW_AUTO(vkw_invite) invite = {0};
    VKW_AUTO(vkw_invite) again = {0};
    VKW_AUTO(vkw_buffer) text = {0};
    struct vkw_error err;
    if (vkw_invite_parse(VKW_BYTES(data, size), &invite, &err))
        return 0;
    /* Both go into a request's head. */
    FUZZ_REQUIRE((invite.is_public || !strpbrk(invite.token, "\r\n")) &&
                 !strpbrk(invite.url, "\r\n"));
    FUZZ_REQUIRE(vkw_invite_write(&invite, &text, &err) == VKW_OK);
    FUZZ_REQUIRE(vkw_invite_parse(VKW_VIEW(text), &again, &err) == VKW_OK);
    FUZZ_REQUIRE(again.role == invite.role && again.is_public == invite.is_public &&
                 (invite.is_public || strcmp(again.token, invite.token) == 0) &&
                 vkw_invite_covers(&again, FUZZ_APP) == vkw_invite_covers(&invite, FUZZ_APP));
    return 0;
}
