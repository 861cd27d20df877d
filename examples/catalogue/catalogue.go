package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
)

// catalogue is the database behind its caches.
type catalogue struct {
	db       database
	products *cached.Cache[product]
	searches *cached.Cache[[]product]
	pages    *cachedhttp.Cache
	byID     *cached.Loader[int64, product]
}

func newCatalogue(db database, s settings) (*catalogue, error) {
	opts := cached.Options{
		URL:         s.cacheURL,
		FreshFor:    5 * time.Minute,
		Expire:      time.Hour,
		NotFoundFor: time.Minute,
		Lease:       5 * time.Second,
		Near:        cached.Near{MaxEntries: 10_000},
		MaxLoads:    8,
		Group:       "catalogue",
		ReplicaLag:  s.replicaLag,
		Audit:       s.audit,
	}
	products, err := cached.New[product]("products", opts)
	if err != nil {
		return nil, err
	}
	searches, err := cached.New[[]product]("searches", opts)
	if err != nil {
		return nil, errors.Join(err, products.Close())
	}
	pages, err := cachedhttp.New("pages", opts)
	if err != nil {
		return nil, errors.Join(err, searches.Close(), products.Close())
	}
	c := &catalogue{db: db, products: products, searches: searches, pages: pages}
	c.byID = cached.NewBatchLoader(products, c.loadProducts, cached.Batch{Max: 100})
	return c, nil
}

func (c *catalogue) close() error {
	return errors.Join(c.pages.Close(), c.searches.Close(), c.products.Close())
}

// loadProducts tags the ids that no product has too, so that a new product reaches the pages that lack it.
func (c *catalogue) loadProducts(ctx context.Context, ids []int64) (map[int64]product, error) {
	for _, id := range ids {
		cached.OverrideKey(ctx, strconv.FormatInt(id, 10), cached.Tags(productTag(id)))
	}
	return c.db.byIDs(ctx, ids)
}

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

// page is a price list.
type page struct {
	Lines []string `json:"lines"`
}

// page names no tags. In a group, its response takes those of the products that are read with ctx.
func (c *catalogue) page(ctx context.Context, ids []int64) (page, error) {
	products, err := c.list(ctx, ids)
	lines := make([]string, len(products))
	for i, p := range products {
		lines[i] = fmt.Sprintf("%s: %d.%02d", p.Name, p.Cents/100, p.Cents%100)
	}
	return page{lines}, err
}

// edit saves p before it invalidates, or a load in between would store the old row again.
func (c *catalogue) edit(ctx context.Context, p product) error {
	// A client that leaves must not stop the edit between the two steps.
	ctx = context.WithoutCancel(ctx)
	if err := c.db.save(ctx, p); err != nil {
		return err
	}
	c.invalidate(ctx, p)
	return nil
}

// discount takes cents off a price, down to 0. It invalidates after the commit.
func (c *catalogue) discount(ctx context.Context, id, cents int64) (p product, err error) {
	ctx = context.WithoutCancel(ctx)
	err = c.db.inTransaction(ctx, func(ctx context.Context) (err error) {
		// With Bypass the loader reads the transaction's row, and neither serves nor stores a cached one.
		if p, err = c.product(cached.Bypass(ctx), id); err != nil {
			return err
		}
		p.Cents = max(p.Cents-cents, 0)
		return c.db.save(ctx, p)
	})
	if err == nil {
		c.invalidate(ctx, p)
	}
	return p, err
}

// invalidate reaches the product, its searches and its pages through any one cache of the group.
func (c *catalogue) invalidate(ctx context.Context, p product) {
	tags := []string{productTag(p.ID)}
	for _, word := range p.words() {
		tags = append(tags, wordTag(word))
	}
	if err := c.products.InvalidateTags(ctx, tags...); err != nil {
		slog.WarnContext(ctx, "saved, and the cache will repeat the invalidation", "product", p.ID, "error", err)
	}
}

// ready pings one cache, since all are on the same server.
func (c *catalogue) ready(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	return errors.Join(c.db.PingContext(ctx), c.products.Ping(ctx))
}
