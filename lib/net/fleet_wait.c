#include "lib/net/fleet_wait.h"

#include <stdlib.h>

#include "lib/util/clock.h"
#include "lib/util/text.h"

uint64_t vkw_patience_ms(void)
{
    const char *text = secure_getenv("VKWARM_PATIENCE_MS");
    uint64_t allowed;
    return text && vkw_parse_number(text, &allowed) && allowed <= UINT32_MAX ? allowed
                                                                             : VKW_PATIENCE_MS;
}

enum vkw_code vkw_fleet_wait(const struct vkw_client_options *options, uint64_t greeted_by,
                             uint64_t deadline, struct vkw_error *err)
{
    VKW_AUTO(vkw_client) client = VKW_CLIENT_INIT;
    VKW_AUTO(vkw_arena) arena = {.limit = VKW_MIB};
    VKW_TRY(vkw_client_connect(&client, options, VKW_MIN(greeted_by, deadline), err));
    Vkw__Fetch fetch = VKW__FETCH__INIT;
    fetch.wait_ms = (uint64_t)vkw_ms_until(deadline);
    Vkw__Request request = VKW__REQUEST__INIT;
    request.body_case = VKW__REQUEST__BODY_FETCH;
    request.fetch = &fetch;
    Vkw__Reply *reply;
    VKW_TRY(
        vkw_client_call(&client, &request, VKW__REPLY__BODY_DONE, &arena, &reply, deadline, err));
    return *reply->done->text ? vkw_fail(err, VKW_TIMEOUT, "%s", reply->done->text) : VKW_OK;
}
