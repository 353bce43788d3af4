"""The general method: each variable gets the form that suits it, with states that may vary."""
