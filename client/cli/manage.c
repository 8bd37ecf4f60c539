/* The commands that change a setting or a credential. */
#include <stdio.h>

#include "client/cli/output.h"

static void print_done(const struct cli *cli, const char *text)
{
    if (cli->json) {
        json_object *out = json_object_new_object();
        vkw_json_text(out, "done", text);
        vkw_json_print(out);
    } else if (*text) {
        puts(CLI_TEXT(text));
    }
}

static enum vkw_code ask(struct cli *cli, Vkw__Request *request, struct vkw_error *err)
{
    Vkw__Reply *reply;
    VKW_TRY(cli_call(cli, request, VKW__REPLY__BODY_DONE, &reply, err));
    print_done(cli, reply->done->text);
    return VKW_OK;
}

static enum vkw_code manage(struct cli *cli, struct vkw_error *err)
{
    Vkw__Manage request = VKW__MANAGE__INIT;
    request.action = cli->command->variant;
    request.force = cli_option(cli, "force") != NULL;
    return ask(cli, CLI_REQUEST(MANAGE, manage, &request), err);
}

#define FOR_DAEMON(word) .name = #word, .usage = "", .takes = CLI_ASKS
#define FOR_APP(word)                                                                              \
    .name = #word, .usage = "--app NAME", .examples = "vkwarm " #word " --app game",               \
    .takes = CLI_ASKS | CLI_NEEDS_APP

const struct cli_command cli_pause_command = {
    {FOR_DAEMON(pause), .summary = "Stop background work",
     .details = "What somebody waits for, such as `vkwarm prime`, still runs."},
    .run = manage,
    .variant = VKW__MANAGE__ACTION__PAUSE,
};

const struct cli_command cli_resume_command = {
    {FOR_DAEMON(resume), .summary = "Go on with background work"},
    .run = manage,
    .variant = VKW__MANAGE__ACTION__RESUME,
};

const struct cli_command cli_purge_command = {
    {FOR_APP(purge), .summary = "Remove an app's data from this machine",
     .details = "Without --force it keeps what cannot be made or fetched again.",
     .options = {{"force", NULL, "Also if pinned, and recipes that exist only here", 'f'}}},
    .run = manage,
    .variant = VKW__MANAGE__ACTION__PURGE,
};

const struct cli_command cli_pin_command = {
    {FOR_APP(pin), .summary = "Keep an app when the disk budget runs out"},
    .run = manage,
    .variant = VKW__MANAGE__ACTION__PIN,
};

const struct cli_command cli_unpin_command = {
    {FOR_APP(unpin), .summary = "Let an app be evicted again"},
    .run = manage,
    .variant = VKW__MANAGE__ACTION__UNPIN,
};

const struct cli_command cli_disable_command = {
    {FOR_APP(disable), .summary = "Stop recording and serving an app"},
    .run = manage,
    .variant = VKW__MANAGE__ACTION__DISABLE,
};

const struct cli_command cli_enable_command = {
    {FOR_APP(enable), .summary = "Record and serve an app again"},
    .run = manage,
    .variant = VKW__MANAGE__ACTION__ENABLE,
};

static enum vkw_code credential(struct cli *cli, struct vkw_error *err)
{
    Vkw__Credential request = VKW__CREDENTIAL__INIT;
    request.name = (char *)cli_option(cli, "name");
    request.admin = cli_option(cli, "admin") != NULL;
    request.revoke = cli_option(cli, "revoke") != NULL;
    if (!request.name)
        return cli_fail_usage(cli, err, "credential needs --name NAME");
    if (request.revoke && (request.admin || cli_option(cli, "output")))
        return cli_fail_usage(cli, err, "--revoke takes only --name");
    if (request.revoke)
        return ask(cli, CLI_REQUEST(CREDENTIAL, credential, &request), err);

    /* The file comes first, so that no credential is issued only to be lost. */
    VKW_AUTO(cli_output) output = {0};
    VKW_TRY(cli_output_open(&output, cli, 0600, err));
    Vkw__Reply *reply;
    VKW_TRY(cli_call(cli, CLI_REQUEST(CREDENTIAL, credential, &request), VKW__REPLY__BODY_DONE,
                     &reply, err));
    VKW_TRY(cli_output_write(&output, vkw_bytes_of(reply->done->text), err));
    VKW_TRY(cli_output_commit(&output, err));
    if (!cli_output_is_stdout(cli))
        print_done(cli, "Copy the file to the client, and name it in VKWARM_CREDENTIAL there.");
    return VKW_OK;
}

const struct cli_command cli_credential_command = {
    {.name = "credential",
     .usage = "--name NAME (-o FILE [--admin] | --revoke)",
     .summary = "Issue or revoke a credential for a client over TCP",
     .details = "The file is a secret, and only its owner can read it.",
     .examples = "vkwarm credential --name ci -o ci.credential\n"
                 "vkwarm credential --name ci --revoke",
     .takes = CLI_ASKS,
     .options = {{"name", "NAME", "Whose it is"},
                 CLI_OUTPUT_OPTION,
                 {"admin", NULL, "Let it purge, join and configure too"},
                 {"revoke", NULL, "Withdraw it"}}},
    .run = credential,
};
