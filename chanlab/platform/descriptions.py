"""What the MLflow UI shows beside a registered model and its versions, for people to read."""

from chanlab.platform.cards import Card


def describe_scenario(scenario: str) -> str:
    """The registered model's description, in Markdown."""
    return (
        f"Channel estimators for the scenario {scenario}. The API serves the version with the "
        "alias `champion`. Move the alias to serve another: later sweeps respect your choice."
    )


def describe_version(card: Card) -> str:
    """A version's description, in Markdown. Its first sentence is what a list of versions shows."""
    low_db, high_db = card.nmse_interval_db
    measure = "blind NMSE" if card.score_kind == "blind" else "NMSE"
    score = f"{card.nmse_db:.2f} dB (95% interval {low_db:.2f} to {high_db:.2f})"
    if not card.resolved:
        score = f"below {high_db:.1f} dB"
    sentences = [f"{card.family}: {measure} {score} on the test data of {card.dataset}."]
    if card.scored_every > 1:
        sentences.append(f"It was scored on 1 in {card.scored_every} trajectories.")
    if card.gap_to_limit_db is not None:
        sentences.append(f"Its gap to the {card.limit_kind} is {card.gap_to_limit_db:.2f} dB.")
    if card.gain_over_front_end_db is not None:
        sentences.append(
            f"It gains {card.gain_over_front_end_db:.2f} dB over its front end, {card.front_end}."
        )
    sentences.append(
        f"It has {card.parameters:,} parameters, and took {card.latency_ms:.3g} ms a slot when it "
        "was registered."
    )
    paragraphs = [" ".join(sentences)]
    if card.settings:
        settings = ", ".join(f"`{name}={value}`" for name, value in card.settings.items())
        paragraphs.append(f"Settings: {settings}.")
    return "\n\n".join(paragraphs)


def version_tags(card: Card) -> dict[str, str]:
    """Tags that the UI shows in the list of versions. chanlab does not read them."""
    return {
        "family": card.family,
        "nmse_db": f"{card.nmse_db:.2f}",
        "score_kind": card.score_kind,
        "latency_ms": f"{card.latency_ms:.3g}",
        "dataset": card.dataset,
    }
