/* Frames and requests. An input is all that one client sends to a whole daemon, which runs on
 * threads of this process, with a store of its own and no workers. */
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/socket.h>

#include "lib/net/client.h"
#include "lib/util/clock.h"
#include "tests/fuzz/fuzz.h"

#define PATIENCE_MS 60000

int vkwarmd_main(int count, char **arguments);

static char folder[] = P_tmpdir "/vkwarm-fuzz-XXXXXX";
static struct vkw_path address;
static pthread_t thread;

static void *serve(void *unused)
{
    struct vkw_path state = vkw_path("%s/state", folder);
    char *arguments[] = {"vkwarmd",    "--config=",    "--state-dir",        state.text, "--listen",
                         address.text, "--no-compile", "--disk-budget=256M", NULL};
    FUZZ_REQUIRE(vkwarmd_main(VKW_COUNT(arguments) - 1, arguments) == 0);
    return unused;
}

static void stop(void)
{
    kill(getpid(), SIGTERM);
    pthread_join(thread, NULL);
    vkw_folder_remove(folder, NULL);
}

static void start(void)
{
    FUZZ_REQUIRE(mkdtemp(folder));
    setenv("VK_ICD_FILENAMES", folder, 1);
    address = vkw_path("unix:%s/socket", folder);
    FUZZ_REQUIRE(pthread_create(&thread, NULL, serve, NULL) == 0);
    struct vkw_client client = VKW_CLIENT_INIT;
    uint64_t deadline = vkw_deadline_in_ms(PATIENCE_MS);
    while (vkw_client_connect(&client, &(struct vkw_client_options){address.text}, deadline, NULL))
        FUZZ_REQUIRE(poll(NULL, 0, 10) == 0 && vkw_now_us() < deadline);
    vkw_client_finish(&client);
    atexit(stop);
}

/* Joining would send the daemon to whatever address the input names. Invites have their own target.
 */
static bool joins(struct vkw_bytes input)
{
    VKW_AUTO(vkw_arena) arena = {0};
    struct vkw_reader reader = {input};
    for (const uint8_t *length, *frame; (length = vkw_reader_take(&reader, 4)) &&
                                        (frame = vkw_reader_take(&reader, vkw_load32(length)));) {
        const Vkw__Request *request = vkw_message_unpack(
            &vkw__request__descriptor, VKW_BYTES(frame, vkw_load32(length)), &arena);
        if (request && request->body_case == VKW__REQUEST__BODY_JOIN)
            return true;
    }
    return false;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!address.text[0])
        start();
    if (joins(VKW_BYTES(data, size)))
        return 0;
    uint64_t deadline = vkw_deadline_in_ms(PATIENCE_MS);
    VKW_AUTO(vkw_channel) channel = {socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0)};
    FUZZ_REQUIRE(vkw_unix_connect(channel.fd, address.text + strlen("unix:")) == 0);
    vkw_buffer_append(&channel.out, data, size);
    vkw_channel_flush(&channel, deadline, NULL);
    shutdown(channel.fd, SHUT_WR);

    VKW_AUTO(vkw_arena) arena = {0};
    enum vkw_code code = VKW_OK;
    for (Vkw__Reply *reply; code == VKW_OK; vkw_arena_clear(&arena))
        code =
            vkw_channel_receive(&channel, &vkw__reply__descriptor, &arena, &reply, deadline, NULL);
    /* Every reply was well formed, and then the daemon hung up. */
    FUZZ_REQUIRE(code == VKW_UNAVAILABLE);
    return 0;
}
