/* Runs a kernel that has barriers: each thread of a block is a coroutine. */
#include <stdlib.h>
#include <ucontext.h>

enum { STACK_BYTES = 1 << 16 };

static ucontext_t scheduler, *current;
static int waiting;

void team_barrier(void) {
    waiting++;
    swapcontext(current, &scheduler);
}

/* Between barriers the threads run first to last, then last to first, since no order is promised.
   Returns 1 if some ended while others waited at a barrier, which would hang a GPU. */
int team_run(void (*body)(void), int *thread, int blocks, int threads) {
    ucontext_t *contexts = calloc(threads, sizeof *contexts);
    char *stacks = malloc((size_t)threads * STACK_BYTES);
    waiting = 0;
    for (int block = blocks - 1; block >= 0 && !waiting; block--) {
        for (int t = 0; t < threads; t++) {
            getcontext(&contexts[t]);
            contexts[t].uc_stack.ss_sp = stacks + (size_t)t * STACK_BYTES;
            contexts[t].uc_stack.ss_size = STACK_BYTES;
            contexts[t].uc_link = &scheduler;
            makecontext(&contexts[t], body, 0);
        }
        int round = 0;
        do {
            waiting = 0;
            for (int turn = 0; turn < threads; turn++) {
                int t = round % 2 ? threads - 1 - turn : turn;
                *thread = block * threads + t;
                current = &contexts[t];
                swapcontext(&scheduler, current);
            }
            round++;
        } while (waiting == threads);
    }
    free(contexts);
    free(stacks);
    return waiting != 0;
}
