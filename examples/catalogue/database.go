package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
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
type database struct {
	*sql.DB         // the primary
	replica *sql.DB // for reads outside a transaction
}

func openDatabase(ctx context.Context, file, replicaFile string) (database, error) {
	primary, err := openFile(ctx, file)
	if err != nil {
		return database{}, fmt.Errorf("open %s: %w", file, err)
	}
	replica, err := openFile(ctx, replicaFile)
	if err != nil {
		return database{}, errors.Join(fmt.Errorf("open %s: %w", replicaFile, err), primary.Close())
	}
	return database{primary, replica}, nil
}

func openFile(ctx context.Context, file string) (*sql.DB, error) {
	// With these, a process waits for another's write or transaction instead of failing.
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(file)+"?_pragma=busy_timeout(5000)&_txlock=immediate")
	if err != nil {
		return nil, err
	}
	if _, err := db.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS products (
		id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL, words TEXT NOT NULL)`); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

func (db database) Close() error { return errors.Join(db.DB.Close(), db.replica.Close()) }

type txKey struct{}

// inTransaction gives f a context whose reads and writes are one transaction on the primary.
func (db database) inTransaction(ctx context.Context, f func(context.Context) error) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // After a commit it does nothing.
	if err := f(context.WithValue(ctx, txKey{}, tx)); err != nil {
		return err
	}
	return tx.Commit()
}

type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
}

// txOr returns the transaction of ctx, or else db.
func txOr(ctx context.Context, db *sql.DB) querier {
	if tx, ok := ctx.Value(txKey{}).(*sql.Tx); ok {
		return tx
	}
	return db
}

// byIDs leaves out the ids that no product has.
func (db database) byIDs(ctx context.Context, ids []int64) (map[int64]product, error) {
	list, err := json.Marshal(ids)
	if err != nil {
		return nil, err
	}
	const query = `SELECT id, name, cents FROM products WHERE id IN (SELECT value FROM json_each(?))`
	found, err := db.query(ctx, query, string(list))
	products := make(map[int64]product, len(found))
	for _, p := range found {
		products[p.ID] = p
	}
	return products, err
}

func (db database) byWord(ctx context.Context, word string) ([]product, error) {
	const query = `SELECT id, name, cents FROM products WHERE instr(words, ?) ORDER BY id LIMIT 50`
	return db.query(ctx, query, " "+word+" ")
}

func (db database) save(ctx context.Context, p product) error {
	_, err := txOr(ctx, db.DB).ExecContext(ctx, `REPLACE INTO products VALUES (?, ?, ?, ?)`,
		p.ID, p.Name, p.Cents, " "+strings.Join(p.words(), " ")+" ")
	return err
}

func (db database) query(ctx context.Context, query, arg string) ([]product, error) {
	rows, err := txOr(ctx, db.replica).QueryContext(ctx, query, arg)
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
