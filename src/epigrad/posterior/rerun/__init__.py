"""Running a finished fit's draws again. It needs only what a result holds, so a saved fit serves without its data."""
