/* Lookups of a primed app's identifiers and blobs: in the daemon, in its packs, and in Redis, which
 * it fills with the same keys and answers. Each line on stdin asks for one measurement:
 *
 *     daemon|redis|pack|pread|mapping  names|batches|blobs  CLIENTS  DEPTH  MILLISECONDS
 *
 * A batch is one request for BATCH_SIZE names, as the library sends, and an MGET for Redis.
 * `pack` is the client's code as it is. `pread` takes its copies of the indexes away, as for an app
 * too large to have them, and `mapping` also turns each read into a copy from a mapping. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/un.h>
#include <unistd.h>

#include "client/core/pack_cache.h"
#include "lib/util/clock.h"
#include "lib/util/text.h"
#include "tests/bench/load.h"

#define FDS_MAX 1024
#define BATCH_SIZE 256

struct subject {
    struct vkw_buffer daemon, redis; /* of struct request_reply */
};

struct name {
    struct vkw_hash module;
    struct vkw_identifier identifier;
};

static struct archive archive;
static struct vkw_target target;
static struct vkw_client_options client_options;
static struct daemon_connection connection;
static struct pack_cache pack_cache;
static struct subject names, batches, blobs;
static struct vkw_buffer known_names; /* of struct name */
static int redis_sockets[LOAD_CLIENTS_MAX];

/* The linker sends the pack reader's reads here, to measure what a mapping would save. */
static const uint8_t *mappings[FDS_MAX];
static bool use_mappings;
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names.
bool __real_vkw_read_at(int fd, void *data, size_t size, uint64_t offset);
bool __wrap_vkw_read_at(int fd, void *data, size_t size, uint64_t offset);
bool __wrap_vkw_read_at(int fd, void *data, size_t size, uint64_t offset)
{
    return use_mappings ? memcpy(data, mappings[fd] + offset, size) != NULL
                        : __real_vkw_read_at(fd, data, size, offset);
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

static struct vkw_bytes keep(struct vkw_buffer *buffer)
{
    struct vkw_bytes kept = VKW_BYTES(
        present(vkw_arena_copy(&archive.arena, buffer->data, buffer->size)), buffer->size);
    vkw_buffer_clear(buffer);
    return kept;
}

static void append_bulk(struct vkw_buffer *out, struct vkw_bytes bytes)
{
    vkw_buffer_printf(out, "$%zu\r\n", bytes.size);
    vkw_buffer_append(out, bytes.data, bytes.size);
    vkw_buffer_append(out, "\r\n", 2);
}

static void add_to_redis(struct subject *subject, struct vkw_bytes key, struct vkw_bytes value)
{
    VKW_AUTO(vkw_buffer) text = {0};
    char reply[5];
    vkw_buffer_printf(&text, "*3\r\n$3\r\nSET\r\n");
    append_bulk(&text, key);
    append_bulk(&text, value);
    if (!vkw_write_all(redis_sockets[0], text.data, text.size) ||
        recv(redis_sockets[0], reply, sizeof reply, MSG_WAITALL) != sizeof reply || *reply != '+')
        die("Redis did not store a value");
    vkw_buffer_clear(&text);
    struct request_reply *exchange = present(vkw_buffer_extend(&subject->redis, sizeof *exchange));
    vkw_buffer_printf(&text, "*2\r\n$3\r\nGET\r\n");
    append_bulk(&text, key);
    exchange->request = keep(&text);
    append_bulk(&text, value);
    exchange->reply = keep(&text);
}

static void add_exchange(struct vkw_buffer *list, const Vkw__Request *request,
                         const Vkw__Reply *reply)
{
    VKW_AUTO(vkw_buffer) frame = {0};
    struct request_reply *exchange = present(vkw_buffer_extend(list, sizeof *exchange));
    MUST(vkw_frame_append(&frame, request, &failure));
    exchange->request = keep(&frame);
    MUST(vkw_frame_append(&frame, reply, &failure));
    exchange->reply = keep(&frame);
}

static Vkw__Reply *add_to_daemon(struct subject *subject, Vkw__Request *request,
                                 Vkw__Reply__BodyCase expected)
{
    Vkw__Reply *reply;
    MUST(connection_call(&connection, request, expected, &reply, &failure));
    add_exchange(&subject->daemon, request, reply);
    return reply;
}

static void add_name(const struct vkw_hash *module)
{
    struct name name = {*module};
    if (!vkw_packs_find_identifier((const void *)pack_cache.packs.data,
                                   pack_cache.packs.size / sizeof(struct vkw_pack), module,
                                   &name.identifier))
        return; /* no pipeline uses it */
    Vkw__Query query = VKW__QUERY__INIT;
    query.identifier = vkw_binary(VKW_IDENTIFIER_VIEW(name.identifier));
    Vkw__Lookup lookup = VKW__LOOKUP__INIT;
    lookup.n_queries = 1;
    lookup.queries = (Vkw__Query *[]){&query};
    const Vkw__Found *found =
        add_to_daemon(&names, CONNECTION_REQUEST(LOOKUP, lookup, &lookup), VKW__REPLY__BODY_FOUND)
            ->found;
    if (found->n_answers != 1 || !found->answers[0]->found ||
        !vkw_bytes_equal(VKW_FIELD(found->answers[0]->module), VKW_BYTES(module, sizeof *module)))
        die("the daemon does not know module %s", vkw_hash_hex(module).text);
    VKW_AUTO(vkw_buffer) value = {0};
    vkw_message_pack(found, &value);
    add_to_redis(&names, VKW_FIELD(query.identifier), VKW_VIEW(value));
    vkw_buffer_append(&known_names, &name, sizeof name);
}

static void add_batch(size_t first)
{
    Vkw__Lookup lookup = VKW__LOOKUP__INIT;
    lookup.n_queries = BATCH_SIZE;
    lookup.queries = present(vkw_message_list(&vkw__query__descriptor, BATCH_SIZE, &archive.arena));
    VKW_AUTO(vkw_buffer) keys = {0};
    VKW_AUTO(vkw_buffer) values = {0};
    vkw_buffer_printf(&keys, "*%d\r\n$4\r\nMGET\r\n", BATCH_SIZE + 1);
    vkw_buffer_printf(&values, "*%d\r\n", BATCH_SIZE);
    for (size_t i = 0; i < BATCH_SIZE; i++) {
        size_t at = (first + i) % (known_names.size / sizeof(struct name));
        const struct name *name = (const struct name *)known_names.data + at;
        struct vkw_bytes value = ((const struct request_reply *)names.redis.data)[at].reply;
        lookup.queries[i]->identifier = vkw_binary(VKW_IDENTIFIER_VIEW(name->identifier));
        append_bulk(&keys, VKW_IDENTIFIER_VIEW(name->identifier));
        vkw_buffer_append(&values, value.data, value.size);
    }
    add_to_daemon(&batches, CONNECTION_REQUEST(LOOKUP, lookup, &lookup), VKW__REPLY__BODY_FOUND);
    struct request_reply exchange = {.request = keep(&keys), .reply = keep(&values)};
    vkw_buffer_append(&batches.redis, &exchange, sizeof exchange);
}

static void add_blob(const struct vkw_hash *recipe)
{
    Vkw__Use use = VKW__USE__INIT;
    use.recipe = vkw_binary_hash(recipe);
    use.profile = vkw_binary_hash(&archive.profile->ref.name);
    Vkw__GetBlobs get = VKW__GET_BLOBS__INIT;
    get.n_uses = 1;
    get.uses = (Vkw__Use *[]){&use};
    const Vkw__Blobs *reply = add_to_daemon(&blobs, CONNECTION_REQUEST(GET_BLOBS, get_blobs, &get),
                                            VKW__REPLY__BODY_BLOBS)
                                  ->blobs;
    if (reply->n_blobs != 1 || !reply->blobs[0]->data.len)
        die("the daemon has no blob for %s", vkw_hash_hex(recipe).text);
    add_to_redis(&blobs, VKW_FIELD(use.recipe), VKW_FIELD(reply->blobs[0]->data));
}

static void connect_redis(const char *path)
{
    struct sockaddr_un address = {AF_UNIX};
    vkw_text_copy(address.sun_path, sizeof address.sun_path, path);
    for (size_t i = 0; i < LOAD_CLIENTS_MAX; i++) {
        redis_sockets[i] = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
        if (redis_sockets[i] < 0 ||
            connect(redis_sockets[i], (struct sockaddr *)&address, sizeof address) != 0)
            die("cannot connect to %s", path);
    }
}

static void connect_daemon(void)
{
    connection = CONNECTION_INIT;
    connection.deadline = VKW_NEVER;
    MUST(vkw_client_connect(&connection.client, &client_options, VKW_NEVER, &failure));
}

static void open_packs(void)
{
    uint64_t damaged = 0;
    pack_cache_init(&pack_cache);
    MUST(pack_cache_refresh(&pack_cache, &connection, &target.name, true, &damaged, &failure));
    const struct vkw_pack *packs = (const void *)pack_cache.packs.data;
    for (size_t i = 0; i < pack_cache.packs.size / sizeof *packs; i++) {
        void *mapping = mmap(NULL, packs[i].size, PROT_READ, MAP_SHARED, packs[i].fd, 0);
        if (mapping == MAP_FAILED || packs[i].fd >= FDS_MAX)
            die("cannot map a pack");
        mappings[packs[i].fd] = mapping;
    }
}

static void prepare(bool with_blobs)
{
    connect_daemon();
    target = default_target(&connection.client);
    client_options.target = &target;
    daemon_connection_finish(&connection);
    connect_daemon();
    open_packs();
    for (const struct item *item = archive.items; item < archive.items + archive.item_count; item++)
        if (item->ref.kind == VKW_KIND_MODULE)
            add_name(&item->ref.name);
        else if (with_blobs && vkw_kind_is_pipeline(item->ref.kind))
            add_blob(&item->ref.name);
    if (!known_names.size)
        die("the driver has no identifiers");
    for (size_t first = 0; first < known_names.size / sizeof(struct name); first += BATCH_SIZE)
        add_batch(first);
    /* Otherwise the daemon would take us for a game, and hold back its background work. */
    daemon_connection_finish(&connection);
}

static bool look_in_packs(bool for_blob, size_t turn, struct vkw_blob_reader *reader)
{
    if (for_blob) {
        const struct item *item = &archive.items[archive.pipelines[turn % archive.pipeline_count]];
        struct vkw_variant variant = {vkw_load64(&archive.profile->ref.name)};
        return pack_cache_find_blob(&pack_cache, &item->ref.name, variant, 0, reader).blob.size;
    }
    const struct name *name =
        (const struct name *)known_names.data + turn % (known_names.size / sizeof *name);
    struct vkw_hash module;
    return pack_cache_find_module(&pack_cache, &name->identifier, &module) &&
           vkw_hash_equal(&module, &name->module);
}

static void swap_indexes(void)
{
    static struct pack_slot *aside[PACK_CACHE_PACKS_MAX];
    struct vkw_pack *packs = (void *)pack_cache.packs.data;
    for (size_t i = 0; i < pack_cache.packs.size / sizeof *packs; i++) {
        struct pack_slot *index = packs[i].index;
        packs[i].index = aside[i];
        aside[i] = index;
    }
}

static void measure_packs(bool for_blobs, bool with_indexes, uint64_t milliseconds)
{
    if (!with_indexes)
        swap_indexes();
    VKW_AUTO(vkw_blob_reader) reader = {0};
    uint64_t start = now_ns();
    size_t turn = 0;
    for (; turn % 256 || turn == 0 || now_ns() - start < milliseconds * 1000000; turn++)
        if (!look_in_packs(for_blobs, turn, &reader))
            die("a lookup in the packs missed");
    printf("{\"rate\":%.0f}\n", (double)turn * 1e9 / (double)(now_ns() - start));
    if (!with_indexes)
        swap_indexes();
}

static void measure_daemon(struct load load)
{
    struct vkw_client clients[LOAD_CLIENTS_MAX];
    int sockets[LOAD_CLIENTS_MAX];
    for (size_t i = 0; i < load.clients; i++) {
        clients[i] = VKW_CLIENT_INIT;
        MUST(vkw_client_connect(&clients[i], &client_options, VKW_NEVER, &failure));
        sockets[i] = clients[i].channel.fd;
    }
    load.sockets = sockets;
    load_run(&load);
    for (size_t i = 0; i < load.clients; i++)
        vkw_client_finish(&clients[i]);
}

static void measure(char *text)
{
    const char *words[5];
    for (size_t i = 0; i < VKW_COUNT(words); i++)
        if (!(words[i] = strsep(&text, " \n")))
            die("a measurement has five words");
    const struct subject *subject = strcmp(words[1], "blobs") == 0     ? &blobs
                                    : strcmp(words[1], "batches") == 0 ? &batches
                                                                       : &names;
    bool redis = strcmp(words[0], "redis") == 0;
    const struct vkw_buffer *exchanges = redis ? &subject->redis : &subject->daemon;
    struct load load = {redis_sockets,
                        number_from(words[2]),
                        number_from(words[3]),
                        (const void *)exchanges->data,
                        exchanges->size / sizeof(struct request_reply),
                        number_from(words[4])};
    if (load.clients - 1 >= LOAD_CLIENTS_MAX || load.depth - 1 >= LOAD_DEPTH_MAX)
        die("there are 1 to %d clients, at a depth of 1 to %d", LOAD_CLIENTS_MAX, LOAD_DEPTH_MAX);
    use_mappings = strcmp(words[0], "mapping") == 0;
    if (redis)
        load_run(&load);
    else if (strcmp(words[0], "daemon") == 0)
        measure_daemon(load);
    else
        measure_packs(subject == &blobs, strcmp(words[0], "pack") == 0, load.milliseconds);
    fflush(stdout);
}

int main(int argc, char **argv)
{
    if (argc != 5)
        die("usage: bench_lookups ARCHIVE APP REDIS-SOCKET names|all");
    archive_load(&archive, argv[1]);
    client_options.app = argv[2];
    connect_redis(argv[3]);
    prepare(strcmp(argv[4], "all") == 0);
    for (char text[256]; fgets(text, sizeof text, stdin);)
        measure(text);
    return 0;
}
