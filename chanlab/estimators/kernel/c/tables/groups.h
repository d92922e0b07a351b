/* Precoder groups. The channel jumps between them, so each is estimated as a band of its own. */

/* A stretch of a layout. */
typedef struct {
    int first_subcarrier;
    int subcarriers;
    int first_pilot;
    int pilots;
} Stretch;

/* The one before the first. */
static Stretch no_stretch(void) {
    const Stretch none = {0, 0, 0, 0};
    return none;
}

/* Group n of `count`, which follows `before`. */
static Stretch next_stretch(const ChanlabLayout *layout, int count, int n, Stretch before) {
    const int start = before.first_subcarrier + before.subcarriers;
    const int stop = n + 1 < count ? layout->precoder_edges[n] : layout->subcarriers;
    Stretch stretch = {start, stop - start, before.first_pilot + before.pilots, 0};
    const int *positions = layout->pilot_subcarriers;
    for (int i = stretch.first_pilot; i < layout->pilot_count && positions[i] < stop; i++)
        stretch.pilots++;
    return stretch;
}

/* Where a group would have no pilot, the whole band is one. */
static int count_groups(const ChanlabLayout *layout) {
    const int count = layout->precoder_edge_count + 1;
    Stretch stretch = no_stretch();
    for (int n = 0; n < count; n++) {
        stretch = next_stretch(layout, count, n, stretch);
        if (stretch.pilots == 0) return 1;
    }
    return count;
}

/* Groups with the same width and pilots share their tables. */
static int same_layout(const ChanlabLayout *layout, Stretch a, Stretch b) {
    if (a.subcarriers != b.subcarriers || a.pilots != b.pilots) return 0;
    const int *positions = layout->pilot_subcarriers;
    for (int i = 0; i < a.pilots; i++)
        if (positions[a.first_pilot + i] - a.first_subcarrier !=
            positions[b.first_pilot + i] - b.first_subcarrier)
            return 0;
    return 1;
}

/* No cell of this stretch is wider. */
static int widest_cell(const ChanlabLayout *layout, Stretch stretch) {
    const int *positions = layout->pilot_subcarriers + stretch.first_pilot;
    return larger(longest_step(layout), raster_of(positions, stretch.pilots));
}
