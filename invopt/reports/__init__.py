"""Results for people to read: words, tables, pages and charts. Nothing here decides."""
