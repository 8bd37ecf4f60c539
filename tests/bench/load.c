#include "tests/bench/load.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "lib/util/file.h"

#define BUCKET_NS 100
#define BUCKETS 200000

struct client {
    int fd;
    uint64_t sent_at;
    struct vkw_buffer expected;
    size_t received;
};

static uint32_t histogram[BUCKETS];
static uint64_t asked;

static void send_requests(const struct load *load, struct client *client)
{
    static struct vkw_buffer requests;
    vkw_buffer_clear(&requests);
    vkw_buffer_clear(&client->expected);
    for (size_t i = 0; i < load->depth; i++) {
        const struct request_reply *exchange = &load->exchanges[asked++ % load->exchange_count];
        vkw_buffer_append(&requests, exchange->request.data, exchange->request.size);
        vkw_buffer_append(&client->expected, exchange->reply.data, exchange->reply.size);
    }
    client->received = 0;
    client->sent_at = now_ns();
    if (requests.failed || !vkw_write_all(client->fd, requests.data, requests.size))
        die("cannot send");
}

/* True once all of the client's replies have come. */
static bool receive_replies(struct client *client)
{
    static uint8_t bytes[64 * VKW_KIB];
    ssize_t got = read(client->fd, bytes, sizeof bytes);
    if (got <= 0 || (size_t)got > client->expected.size - client->received ||
        memcmp(bytes, client->expected.data + client->received, (size_t)got) != 0)
        die("a reply is wrong, or the server hung up");
    client->received += (size_t)got;
    return client->received == client->expected.size;
}

static uint64_t p99_ns(uint64_t trips)
{
    size_t bucket = 0;
    for (uint64_t seen = histogram[0]; seen * 100 < trips * 99;)
        seen += histogram[++bucket];
    return (bucket + 1) * BUCKET_NS;
}

void load_run(const struct load *load)
{
    struct client clients[LOAD_CLIENTS_MAX] = {0};
    int poller = epoll_create1(EPOLL_CLOEXEC);
    memset(histogram, 0, sizeof histogram);
    asked = 0;
    uint64_t start = now_ns(), now = start, trips = 0;
    for (size_t i = 0; i < load->clients; i++) {
        clients[i].fd = load->sockets[i];
        if (epoll_ctl(poller, EPOLL_CTL_ADD, clients[i].fd,
                      &(struct epoll_event){EPOLLIN, {.ptr = &clients[i]}}) != 0)
            die("cannot watch a socket");
        send_requests(load, &clients[i]);
    }
    for (size_t waiting = load->clients; waiting;) {
        struct epoll_event events[LOAD_CLIENTS_MAX];
        int count = epoll_wait(poller, events, LOAD_CLIENTS_MAX, 60000);
        if (count == 0)
            die("the server does not answer");
        for (int i = 0; i < count; i++) {
            struct client *client = events[i].data.ptr;
            if (!receive_replies(client))
                continue;
            now = now_ns();
            histogram[VKW_MIN((now - client->sent_at) / BUCKET_NS, BUCKETS - 1)]++;
            trips++;
            if (load->milliseconds ? now - start < load->milliseconds * 1000000
                                   : asked < load->exchange_count)
                send_requests(load, client);
            else
                waiting--;
        }
    }
    printf("{\"rate\":%.0f,\"p99_ns\":%ju}\n", (double)asked * 1e9 / (double)(now - start),
           (uintmax_t)p99_ns(trips));
    for (size_t i = 0; i < load->clients; i++)
        vkw_buffer_finish(&clients[i].expected);
    close(poller);
}
