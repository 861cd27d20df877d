package main

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"time"

	"github.com/cached/cached"
)

// catalogue is the database behind its caches.
type catalogue struct {
	db       database
	products *cached.Cache[product]
	searches *cached.Cache[[]product]
	byID     *cached.Loader[int64, product]
}

func newCatalogue(db database, url string) (*catalogue, error) {
	opts := cached.Options{
		URL:         url,
		FreshFor:    5 * time.Minute,
		Expire:      time.Hour,
		NotFoundFor: time.Minute,
		Lease:       5 * time.Second,
		Near:        cached.Near{MaxEntries: 10_000},
		MaxLoads:    8,
	}
	products, err := cached.New[product]("products", opts)
	if err != nil {
		return nil, err
	}
	searches, err := cached.New[[]product]("searches", opts)
	if err != nil {
		return nil, errors.Join(err, products.Close())
	}
	byID := cached.NewBatchLoader(products, db.byIDs, cached.Batch{Max: 100})
	return &catalogue{db: db, products: products, searches: searches, byID: byID}, nil
}

func (c *catalogue) close() error { return errors.Join(c.products.Close(), c.searches.Close()) }

func (c *catalogue) product(ctx context.Context, id int64) (product, error) {
	return c.byID.Load(ctx, id)
}

// list keeps the order of ids, and leaves out those that no product has.
func (c *catalogue) list(ctx context.Context, ids []int64) ([]product, error) {
	found, err := c.byID.LoadMany(ctx, ids)
	if err != nil {
		return nil, err
	}
	list := make([]product, 0, len(found))
	for _, id := range ids {
		if p, ok := found[id]; ok {
			list = append(list, p)
		}
	}
	return list, nil
}

func productTag(id int64) string { return cached.JoinKey("product", strconv.FormatInt(id, 10)) }
func wordTag(word string) string { return cached.JoinKey("word", word) }

// search takes a word in lower case. Its result goes when a product in it changes, or another gains the word.
func (c *catalogue) search(ctx context.Context, word string) ([]product, error) {
	return c.searches.GetOrElse(ctx, word, func(ctx context.Context) ([]product, error) {
		found, err := c.db.byWord(ctx, word)
		tags := make([]string, len(found))
		for i, p := range found {
			tags[i] = productTag(p.ID)
		}
		cached.Override(ctx, cached.Tags(tags...))
		return found, err
	}, cached.Tags(wordTag(word)))
}

// edit saves p before it invalidates, or a load in between would store the old row again.
func (c *catalogue) edit(ctx context.Context, p product) error {
	// A client that leaves must not stop the edit between the two steps.
	ctx = context.WithoutCancel(ctx)
	if err := c.db.save(ctx, p); err != nil {
		return err
	}
	tags := []string{productTag(p.ID)}
	for _, word := range p.words() {
		tags = append(tags, wordTag(word))
	}
	if err := errors.Join(c.byID.Clear(ctx, p.ID), c.searches.InvalidateTags(ctx, tags...)); err != nil {
		slog.WarnContext(ctx, "saved, and the cache will repeat the invalidation", "product", p.ID, "error", err)
	}
	return nil
}

// ready pings one cache, since both are on the same server.
func (c *catalogue) ready(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	return errors.Join(c.db.PingContext(ctx), c.products.Ping(ctx))
}
