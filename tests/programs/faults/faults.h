/* A library to preload into vkwarmd, its workers and vkwarm-fleet. Files in the folder $FAULTS say
 * what is to go wrong, and are read each time, so a test can change them while those run. */
#ifndef VKW_TESTS_FAULTS_H
#define VKW_TESTS_FAULTS_H

#include <dlfcn.h>
#include <stdbool.h>
#include <stddef.h>

#define INTERPOSED __attribute__((visibility("default")))
#define NEXT(name) ((__typeof__(&(name)))dlsym(RTLD_NEXT, #name))

/* False if there is no such file. */
bool fault_read(const char *name, char *text, size_t capacity);
/* Does what a worker must not be able to, to what the test has made for that, and prints how it
 * went. */
void trespass(void);

#endif
