/* Every Rust program needs this DLL, so we put one of our own into Wine's prefix. */
#include <windows.h>

int main(void)
{
    return LoadLibraryA("bcryptprimitives.dll") == NULL;
}
