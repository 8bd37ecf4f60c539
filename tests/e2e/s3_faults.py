"""Stand-ins that inject faults between a fleet's server and its bucket."""
import collections
import contextlib
import hashlib
import http.server
import socket
import socketserver
import threading
import urllib.parse

import support

Request = collections.namedtuple("Request", "method key headers")


@contextlib.contextmanager
def running(server):
    server.port = server.server_address[1]
    thread = threading.Thread(target=server.serve_forever, args=[0.02])
    thread.start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


class Gate(socketserver.ThreadingTCPServer):
    """Passes bytes to a port, unless it is `shut` or stop(bytes) is true, which drops the link."""
    daemon_threads = True

    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), None)
        self.upstream, self.shut, self.stop = upstream, False, lambda data: False

    def finish_request(self, near, address):
        with socket.create_connection(("127.0.0.1", self.upstream)) as far:
            back = threading.Thread(target=self.pump, args=[far, near], daemon=True)
            back.start()
            self.pump(near, far)
            back.join()

    def pump(self, source, sink):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(1 << 16)) and not self.shut and not self.stop(data):
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Hold:
    """A fault that makes the first matching request wait, before it takes effect."""

    def __init__(self, matches):
        self.matches, self.reached, self.released = matches, threading.Event(), threading.Event()

    def __call__(self, request):
        if not self.reached.is_set() and self.matches(request):
            self.reached.set()
            self.released.wait(support.TIMEOUT)


class FaultyBucket(http.server.ThreadingHTTPServer):
    """One bucket in memory, with quoted ETags as at AWS and pages of three keys.

    fault(request) may give (status, code) to refuse with, "lose" to act and then hang up, or "cut"
    to hang up halfway through the reply.
    """
    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), BucketHandler)
        self.objects, self.requests, self.lock = {}, [], threading.Lock()
        self.fault, self.conditional = lambda request: None, True

    def handle_error(self, request, address):
        pass  # a server was stopped in mid-request

    def listing(self, query):
        after = query.get("continuation-token", ["+/= "])[0][4:]
        keys = sorted(key for key in self.objects
                      if key.startswith(query["prefix"][0]) and key > after)
        items = "".join(f"<Contents><Key>{key}</Key><Size>{len(self.objects[key])}</Size>"
                        "</Contents>" for key in keys[:3])
        more = (f"<IsTruncated>true</IsTruncated><NextContinuationToken>+/= {keys[2]}"
                "</NextContinuationToken>" if keys[3:] else "")
        return f"<ListBucketResult>{more}{items}</ListBucketResult>".encode()

    def act(self, request, query, body):
        old = self.objects.get(request.key)
        if not request.key:
            return 200, self.listing(query)
        if request.method == "GET":
            return (200, old) if old is not None else refusal(404, "NoSuchKey")
        if request.method == "DELETE":
            self.objects.pop(request.key, None)
            return 204, b""
        if self.conditional and ("If-None-Match" in request.headers and old is not None or
                                 request.headers.get("If-Match", etag(old)) != etag(old)):
            return refusal(412, "PreconditionFailed")
        self.objects[request.key] = body
        return 200, b""


def etag(data):
    return f'"{hashlib.sha256(data or b"").hexdigest()}"'


def refusal(status, code):
    return status, f"<Error><Code>{code}</Code><Message>private words</Message></Error>".encode()


class BucketHandler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        url = urllib.parse.urlsplit(self.path)
        request = Request(self.command, url.path.split("/", 2)[2], self.headers)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(request)
        fault = self.server.fault(request)
        with self.server.lock:
            status, reply = refusal(*fault) if isinstance(fault, tuple) else self.server.act(
                request, urllib.parse.parse_qs(url.query), body)
        self.close_connection = fault in ("lose", "cut")
        if fault != "lose":
            self.send_response_only(status)
            self.send_header("ETag", etag(reply))
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply[:len(reply) // 2] if fault == "cut" else reply)

    do_GET = do_PUT = do_DELETE = serve
