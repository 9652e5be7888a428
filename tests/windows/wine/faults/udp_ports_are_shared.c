/* Two addresses of loopback cannot have the same UDP port, so the second module of a bench warns of its SLP port. */
#include <winsock2.h>

static int bind_udp(const char *address)
{
    struct sockaddr_in at = {.sin_family = AF_INET, .sin_port = htons(20427), .sin_addr.s_addr = inet_addr(address)};
    return bind(socket(AF_INET, SOCK_DGRAM, 0), (struct sockaddr *)&at, sizeof at);
}

int main(void)
{
    WSADATA library;
    WSAStartup(MAKEWORD(2, 2), &library);
    return bind_udp("127.0.1.1") == 0 && bind_udp("127.0.1.2") != 0;
}
