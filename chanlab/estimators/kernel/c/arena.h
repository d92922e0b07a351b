/* Memory is cut from the caller's block, front to back.
 *
 * A function that gets an `Arena` by value gives back all that it took when it returns. One that
 * gets an `Arena *` leaves its result there.
 */

#define LANES 8          /* floats in a vector */
#define PAIR (2 * LANES) /* floats in a complex vector */
#define ALIGNMENT 64     /* bytes */

typedef struct {
    char *next;
    char *end;
} Arena;

static inline int smaller(int a, int b) { return a < b ? a : b; }
static inline int larger(int a, int b) { return a > b ? a : b; }
static inline int rounded_up(int count, int unit) { return (count + unit - 1) / unit * unit; }
static inline float at_least(float value, float low) { return value > low ? value : low; }
static inline float at_most(float value, float high) { return value < high ? value : high; }

/* From the bits, so that it also holds under -ffast-math. */
static inline int is_finite(float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return (bits & 0x7f800000u) != 0x7f800000u;
}

/* The room for `count` values. Loops go on to the end of a vector, and may look at the next. */
static inline int padded(int count) { return rounded_up(count, PAIR) + PAIR; }

static inline void *take(Arena *arena, size_t bytes) {
    const size_t skipped = (ALIGNMENT - (uintptr_t)arena->next % ALIGNMENT) % ALIGNMENT;
    assert(skipped + bytes <= (size_t)(arena->end - arena->next)); /* see tables/sizes.h */
    char *start = arena->next + skipped;
    arena->next = start + bytes;
    return start;
}

/* Zeroes the room after `count` values, and with it as many of the last values. */
static inline void clear_padding(float *values, int count) {
    memset(values + padded(count) - 2 * PAIR, 0, 2 * PAIR * sizeof(float));
}

/* `count` is at least 1. The values are undefined, and the room after them is zero. */
static inline float *new_floats(Arena *arena, int count) {
    float *values = (float *)take(arena, (size_t)padded(count) * sizeof(float));
    clear_padding(values, count);
    return values;
}

static inline float *new_zeros(Arena *arena, int count) {
    const size_t bytes = (size_t)padded(count) * sizeof(float);
    return (float *)memset(take(arena, bytes), 0, bytes);
}

static inline int *new_ints(Arena *arena, int count) {
    const size_t bytes = (size_t)padded(count) * sizeof(int);
    return (int *)memset(take(arena, bytes), 0, bytes);
}
