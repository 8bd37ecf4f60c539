/* For sanitized builds. What a driver holds in its globals would look leaked once it is unloaded,
 * and have no module for a suppression to name. */
#include <dlfcn.h>

#ifdef VKW_SANITIZED
__attribute__((visibility("default"))) int dlclose(void *handle)
{
    (void)handle;
    return 0;
}
#endif
