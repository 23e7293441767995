"""Tables as people save them: the one reader of ratings, prompts and labels."""
