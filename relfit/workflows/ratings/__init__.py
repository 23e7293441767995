"""Which of several models is rated highest."""
