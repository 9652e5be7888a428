/* Answers each request with 64 KiB and a header, and does nothing else: the most that a server can do under Wine. */
#include <winsock2.h>

static char request[48], reply[48 + 65536];

int main(void)
{
    WSADATA library;
    WSAStartup(MAKEWORD(2, 2), &library);
    struct sockaddr_in at = {.sin_family = AF_INET, .sin_port = htons(3261), .sin_addr.s_addr = inet_addr("127.0.0.1")};
    SOCKET listener = socket(AF_INET, SOCK_STREAM, 0);
    if (bind(listener, (struct sockaddr *)&at, sizeof at) != 0 || listen(listener, 1) != 0)
        return 1;
    for (;;) {
        SOCKET host = accept(listener, NULL, NULL);
        while (recv(host, request, sizeof request, 0) > 0)
            send(host, reply, sizeof reply, 0);
        closesocket(host);
    }
}
