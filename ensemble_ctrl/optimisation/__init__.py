"""From a checked problem to a verified optimum: transcription, exchange and cuts."""
