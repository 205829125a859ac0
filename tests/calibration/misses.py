"""Tests that the model is known to fail, with their bounds intact. Each must go once it passes."""

KNOWN_MISSES = {
    "test_intervals_cover_the_true_rates": (
        "90% intervals cover 84%, since sparse fields' spreads are learned too low"
    ),
    "test_a_warm_sweep_finds_the_minimum[jumping-240]": "the sweep ends 0.03 off in log-odds",
    "test_a_warm_sweep_finds_the_minimum[swinging-0]": "the sweep ends 0.016 off in log-odds",
    "test_one_broken_producer_among_sound_ones_is_one_hold_which_cannot_last_for_ever": (
        "as periods join, its batches pass for the stream's usual swings"
    ),
    "test_accepting_one_segments_rise_leaves_the_others_alone[late]": (
        "the rise is followed, and not held"
    ),
    "test_drift_and_the_guard_outlive_batches_with_wrong_times[missing]": (
        "predictions reach 1.28 times the truth"
    ),
    "test_predictions_stay_right_and_nothing_is_held[a set delay]": (
        "predictions stray by over 12%"
    ),
    "test_effects_stay_in_step_with_late_clicks_from_a_cold_start[a long first flush]": (
        "predictions reach 1.3 times the truth"
    ),
    "test_a_change_is_followed_though_each_batch_holds_one_campaign[pipeline1]": (
        "predictions are still 10% high after 20 minutes"
    ),
    "test_a_label_window_keeps_a_cold_start_near_the_raw_scores": (
        "predictions fall to 0.55 of the truth while the delay is unsure"
    ),
}
