package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"net/url"
	"strings"

	_ "modernc.org/sqlite"
)

type product struct {
	ID    int64  `json:"id"`
	Name  string `json:"name"`
	Cents int64  `json:"cents"`
}

// words returns what a search finds p by.
func (p product) words() []string { return strings.Fields(strings.ToLower(p.Name)) }

// database is the origin. It knows nothing of the cache.
type database struct{ *sql.DB }

func openDatabase(ctx context.Context, file string) (database, error) {
	// With a busy timeout, a process waits for another's write instead of failing.
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(file)+"?_pragma=busy_timeout(5000)")
	if err != nil {
		return database{}, err
	}
	if _, err := db.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS products (
		id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL, words TEXT NOT NULL)`); err != nil {
		return database{}, errors.Join(err, db.Close())
	}
	return database{db}, nil
}

// byIDs leaves out the ids that no product has.
func (db database) byIDs(ctx context.Context, ids []int64) (map[int64]product, error) {
	list, err := json.Marshal(ids)
	if err != nil {
		return nil, err
	}
	found, err := db.query(ctx, `SELECT id, name, cents FROM products WHERE id IN (SELECT value FROM json_each(?))`, string(list))
	products := make(map[int64]product, len(found))
	for _, p := range found {
		products[p.ID] = p
	}
	return products, err
}

func (db database) byWord(ctx context.Context, word string) ([]product, error) {
	return db.query(ctx, `SELECT id, name, cents FROM products WHERE instr(words, ?) ORDER BY id LIMIT 50`, " "+word+" ")
}

func (db database) save(ctx context.Context, p product) error {
	_, err := db.ExecContext(ctx, `REPLACE INTO products VALUES (?, ?, ?, ?)`, p.ID, p.Name, p.Cents, " "+strings.Join(p.words(), " ")+" ")
	return err
}

func (db database) query(ctx context.Context, query, arg string) ([]product, error) {
	rows, err := db.QueryContext(ctx, query, arg)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	products := []product{}
	for rows.Next() {
		var p product
		if err := rows.Scan(&p.ID, &p.Name, &p.Cents); err != nil {
			return nil, err
		}
		products = append(products, p)
	}
	return products, rows.Err()
}
