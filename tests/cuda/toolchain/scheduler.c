/* Runs a kernel over its grid on one processor. If threads wait for each other, at a barrier or in
   a warp's shuffle, each thread of a block is a coroutine. No order among threads is promised, so
   they take their turns last to first, and after each wait in the opposite order. */
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>

enum { WARP = 32, MOST_THREADS = 1024, STACK_BYTES = 1 << 16, BUTTERFLY = 3 };
enum state { READY, AT_BARRIER, AT_SHUFFLE, ENDED };

typedef void kernel(void **parameters);

/* The kernel reads these as its special registers: x, then y. */
int host_ntid[2], host_nctaid[2], host_tid[2], host_ctaid[2];

static struct thread {
    jmp_buf resume;
    enum state state;
    int value, distance, exists;
} threads[MOST_THREADS], *current;
static jmp_buf scheduler;
static kernel *body;
static void **parameters;

/* _setjmp is many times as fast as swapcontext, which makes a system call. */
static void wait_in(enum state state) {
    current->state = state;
    if (!_setjmp(current->resume)) _longjmp(scheduler, 1);
}

void host_barrier(void) { wait_in(AT_BARRIER); }

int host_shuffle(int mask, int mode, int value, int distance) {
    if (mask != -1 || mode != BUTTERFLY) abort();
    current->value = value, current->distance = distance;
    wait_in(AT_SHUFFLE);
    return current->value;
}

static void serve(void) {
    for (;;) body(parameters), wait_in(ENDED);
}

static void give_turn(struct thread *thread) {
    static ucontext_t fresh;
    current = thread;
    if (_setjmp(scheduler)) return;
    if (current->exists) _longjmp(current->resume, 1);
    current->exists = 1;
    getcontext(&fresh);
    fresh.uc_stack = (stack_t){.ss_sp = malloc(STACK_BYTES), .ss_size = STACK_BYTES};
    makecontext(&fresh, serve, 0);
    setcontext(&fresh);
}

static int count_in(enum state state, int first, int end) {
    int count = 0;
    for (int t = first; t < end; t++) count += threads[t].state == state;
    return count;
}

/* Lets go the threads whose wait is over, and returns how many. */
static int release(int size) {
    int released = 0, values[WARP];
    for (int first = 0; first + WARP <= size; first += WARP) {
        struct thread *warp = threads + first;
        if (count_in(AT_SHUFFLE, first, first + WARP) < WARP) continue;
        for (int t = 0; t < WARP; t++) values[t] = warp[t ^ warp[t].distance].value;
        for (int t = 0; t < WARP; t++) warp[t].value = values[t], warp[t].state = READY;
        released += WARP;
    }
    if (count_in(AT_BARRIER, 0, size) < size) return released;
    for (int t = 0; t < size; t++) threads[t].state = READY;
    return size;
}

static int run_block(int size, int waits) {
    int backwards = 1;
    for (int t = 0; t < size; t++) threads[t].state = READY;
    do {
        for (int turn = 0; turn < size; turn++) {
            int t = backwards ? size - 1 - turn : turn;
            host_tid[0] = t % host_ntid[0], host_tid[1] = t / host_ntid[0];
            if (!waits) body(parameters), threads[t].state = ENDED;
            else if (threads[t].state == READY) give_turn(threads + t);
        }
        backwards = !backwards;
    } while (release(size));
    return count_in(ENDED, 0, size) == size;
}

/* Returns 0 if some threads wait for others that never come, which would hang a GPU. */
int host_run(kernel *function, void **given, int waits) {
    body = function, parameters = given;
    for (int block = host_nctaid[0] * host_nctaid[1] - 1; block >= 0; block--) {
        host_ctaid[0] = block % host_nctaid[0], host_ctaid[1] = block / host_nctaid[0];
        if (run_block(host_ntid[0] * host_ntid[1], waits)) continue;
        for (int t = 0; t < MOST_THREADS; t++) threads[t].exists = 0;
        return 0;
    }
    return 1;
}
