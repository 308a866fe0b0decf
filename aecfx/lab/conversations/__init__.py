"""Random conversations on imperfect devices. They train the suppressor, and rank chains."""
