#include "daemon/worker/refusals.h"

#include <errno.h>
#include <seccomp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>
#include <unistd.h>

#if defined(__x86_64__)
#define RESULT_REGISTER gregs[REG_RAX]
#elif defined(__i386__)
#define RESULT_REGISTER gregs[REG_EAX]
#elif defined(__aarch64__)
#define RESULT_REGISTER regs[0]
#endif

#ifdef RESULT_REGISTER

#define CALLS_MAX 512

/* Made beforehand, as a signal handler cannot. Each is emptied once it is printed. */
static char lines[CALLS_MAX][sizeof REFUSAL_PREFIX + 32];

static void refuse(int signal, siginfo_t *info, void *context)
{
    (void)signal;
    int saved = errno;
    if (info->si_syscall >= 0 && info->si_syscall < CALLS_MAX) {
        char *line = lines[info->si_syscall];
        if (write(STDERR_FILENO, line, strlen(line)) > 0)
            *line = '\0';
    }
    mcontext_t *registers = &((ucontext_t *)context)->uc_mcontext;
    registers->RESULT_REGISTER = (__typeof__(registers->RESULT_REGISTER))-EPERM;
    errno = saved;
}

uint32_t refusals_report(void)
{
    for (int number = 0; number < CALLS_MAX; number++) {
        char *name = seccomp_syscall_resolve_num_arch(SCMP_ARCH_NATIVE, number);
        if (name)
            snprintf(lines[number], sizeof *lines, REFUSAL_PREFIX "%.31s\n", name);
        else
            snprintf(lines[number], sizeof *lines, REFUSAL_PREFIX "%d\n", number);
        free(name);
    }
    struct sigaction action = {.sa_sigaction = refuse, .sa_flags = SA_SIGINFO};
    return sigaction(SIGSYS, &action, NULL) == 0 ? SCMP_ACT_TRAP : SCMP_ACT_ERRNO(EPERM);
}

#else

uint32_t refusals_report(void)
{
    return SCMP_ACT_ERRNO(EPERM);
}

#endif
