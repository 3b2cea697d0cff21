"""Mathematics that knows neither where a model came from nor what a response is."""
