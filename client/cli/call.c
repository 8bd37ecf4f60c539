#include <signal.h>

#include "client/cli/cli.h"
#include "lib/net/tls.h"
#include "lib/util/clock.h"

#define CONNECT_MS 20000 /* socket activation may have to start the daemon */
#define INTERRUPT_CHECK_MS 100
#define CANCEL_MS 2000

static volatile sig_atomic_t interrupted;

static void note_interrupt(int number)
{
    interrupted = number;
}

void cli_catch_interrupts(void)
{
    struct sigaction action = {.sa_handler = note_interrupt, .sa_flags = SA_RESETHAND | SA_RESTART};
    if (interrupted)
        return;
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
}

enum vkw_code cli_check_interrupt(struct vkw_error *err)
{
    return interrupted ? vkw_fail(err, VKW_CANCELLED, "cancelled; what was finished is kept")
                       : VKW_OK;
}

enum vkw_code cli_connect(struct cli *cli, struct vkw_error *err)
{
    if (vkw_client_is_connected(&cli->client))
        return VKW_OK;
    struct vkw_client_options options = {
        .address = cli->socket, .open_tcp = vkw_tls_connect, .makes_blobs = cli->makes_blobs};
    return vkw_client_connect(&cli->client, &options, vkw_deadline_in_ms(CONNECT_MS), err);
}

enum vkw_code cli_send(struct cli *cli, Vkw__Request *request, struct vkw_error *err)
{
    VKW_TRY(cli_connect(cli, err));
    if (cli->command->syntax.takes & CLI_PROGRESS)
        cli_catch_interrupts();
    if (cli->app)
        request->app = (char *)cli->app;
    request->target = vkw_binary(VKW_BYTES(cli->target, cli->target_size));
    enum vkw_code code =
        vkw_client_send(&cli->client, request, vkw_deadline_in_ms(INTERRUPT_CHECK_MS), err);
    while (code == VKW_TIMEOUT) {
        VKW_TRY(cli_check_interrupt(err));
        code = vkw_channel_flush(&cli->client.channel, vkw_deadline_in_ms(INTERRUPT_CHECK_MS), err);
    }
    return code;
}

/* Waits a moment for the request to end, so that the work has stopped when the prompt is back. */
static void cancel_last_request(struct cli *cli)
{
    Vkw__Cancel cancel = VKW__CANCEL__INIT;
    cancel.id = cli->client.last_id;
    uint64_t deadline = vkw_deadline_in_ms(CANCEL_MS);
    enum vkw_code code =
        vkw_client_send(&cli->client, CLI_REQUEST(CANCEL, cancel, &cancel), deadline, NULL);
    while (code == VKW_OK && vkw_ms_until(deadline)) {
        Vkw__Reply *reply;
        vkw_arena_clear(&cli->arena);
        code = vkw_client_receive(&cli->client, &cli->arena, &reply, deadline, NULL);
        if (code == VKW_OK && reply->id == cancel.id &&
            reply->body_case != VKW__REPLY__BODY_PROGRESS &&
            reply->body_case != VKW__REPLY__BODY_START_WORKER &&
            reply->body_case != VKW__REPLY__BODY_CHUNK)
            break;
    }
}

enum vkw_code cli_receive(struct cli *cli, Vkw__Reply **reply, struct vkw_error *err)
{
    while (cli_check_interrupt(err) == VKW_OK) {
        vkw_arena_clear(&cli->arena);
        enum vkw_code code = vkw_client_receive(&cli->client, &cli->arena, reply,
                                                vkw_deadline_in_ms(INTERRUPT_CHECK_MS), err);
        if (code == VKW_TIMEOUT)
            continue;
        if (code || (*reply)->body_case != VKW__REPLY__BODY_PROGRESS)
            return code;
        const Vkw__Progress *progress = (*reply)->progress;
        cli_progress(cli, progress->stage, progress->app, progress->done, progress->total);
    }
    cancel_last_request(cli);
    return VKW_CANCELLED;
}

enum vkw_code cli_expect(const Vkw__Reply *reply, Vkw__Reply__BodyCase expected,
                         struct vkw_error *err)
{
    if (reply->body_case != expected)
        return vkw_fail(err, VKW_INVALID, "the daemon's reply does not fit the request");
    return VKW_OK;
}

enum vkw_code cli_call(struct cli *cli, Vkw__Request *request, Vkw__Reply__BodyCase expected,
                       Vkw__Reply **reply, struct vkw_error *err)
{
    VKW_TRY(cli_send(cli, request, err));
    VKW_TRY(cli_receive(cli, reply, err));
    cli_progress_end();
    return cli_expect(*reply, expected, err);
}
