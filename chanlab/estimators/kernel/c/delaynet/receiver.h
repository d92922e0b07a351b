/* `delaynet`: a small network predicts the delay spectrum, and an exact Wiener solve applies it.
 *
 * A cell is the mean of the pilots within a few subcarriers, and a part is a run of cells that is
 * solved at once. A bin is one delay. `dof` counts the independent values behind an estimate.
 * `run_delaynet` has the steps in the order of the signal. */

/* Sets `occupied`, [part][bin], from the last solve. With it, finds the modes of the antennas and
 * the Doppler shift. */
static AntennaModes find_fading(const Slot *slot, const Centred *centred, const Spectrum *spectrum,
                                float *occupied, Doppler *doppler, Arena *arena) {
    const ChanlabPlan *plan = slot->plan;
    const Runs *parts = &slot->band->cells.parts;
    const int bins = parts->fft.size;
    for (int i = 0; i < parts->count * bins; i += LANES) {
        const Vec share = v_sub(v_all(1), v_load(spectrum->noise_share + (i & (bins - 1))));
        v_store(occupied + i, v_clamp(share, 1e-6f, 1 - 1e-6f));
    }
    const Rows spectra = spectra_of(centred->modes, parts, TAPERED, centred->noise.weights, arena);
    const AntennaModes antennas = find_antenna_modes(rows_at(spectra, plan->antennas, 0), occupied,
                                                     parts, &plan->network.shrinkage, arena);
    *doppler = find_doppler(slot, spectra, &antennas, occupied, *arena);
    return antennas;
}

static void run_delaynet(Slot *slot, Arena scratch) {
    const ChanlabPlan *plan = slot->plan;
    const Band *band = slot->band;
    const int time_modes = plan->time_modes.count;

    const Centred centred = centre(slot, &scratch);
    const Spectrum spectrum = predict_spectrum(slot, &centred, &scratch);

    /* The vectors move to the front, so that the solves reuse the memory of the spectra. */
    float *occupied = new_floats(&scratch, band->cells.parts.count * plan->fft.size);
    const Rows vectors = new_rows(&scratch, plan->antennas, plan->antennas);
    Arena temporary = scratch;
    Doppler doppler;
    AntennaModes antennas = find_fading(slot, &centred, &spectrum, occupied, &doppler, &temporary);
    memcpy(vectors.data, antennas.vectors.data,
           (size_t)(2 * vectors.count * vectors.pitch) * sizeof(float));
    antennas.vectors = vectors;
    antennas.periodogram = NULL;

    float *gains = new_floats(&scratch, centred.modes.count);
    for (int row = 0; row < centred.modes.count; row++)
        gains[row] = antennas.powers[row % plan->antennas] * doppler.powers[row / plan->antennas];
    Rows modes = mix_antennas(vectors, 0, centred.modes, &scratch);
    modes =
        filter_modes(band, modes, centred.noise.weights, &spectrum, gains, antennas.gain, &scratch);
    modes = mix_antennas(vectors, 1, modes, &scratch);
    multiply_rows(modes, phase_ramp(&scratch, band->subcarriers, centred.slope), modes);

    InTime in_time;
    for (int symbol = 0; symbol < plan->symbols; symbol++)
        for (int mode = 0; mode < time_modes; mode++)
            in_time.of[symbol][mode] =
                turned(&centred.turn, symbol, centred.noise_std * doppler.synthesis[symbol][mode]);
    for (int a = 0; a < plan->antennas; a++) write_channel(slot, modes, a, &in_time, scratch);
    write_variance(slot, &centred, &spectrum, occupied, &antennas, &doppler, scratch);
}
