"""For few parameters: kriging in the model's place, validated on fresh runs."""
