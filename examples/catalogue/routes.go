package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
)

const (
	maxIDs  = 1000
	maxName = 200 // bytes
	maxBody = 4 << 10
)

var errBadRequest = errors.New("bad request")

func routes(c *catalogue) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /products/{id}", endpoint(c.getProduct))
	mux.Handle("PUT /products/{id}", endpoint(c.putProduct))
	mux.Handle("POST /products/{id}/discount", endpoint(c.postDiscount))
	mux.Handle("GET /products", endpoint(c.getList))
	stored := c.pages.Middleware(cachedhttp.Rules{FreshFor: 5 * time.Minute})
	mux.Handle("GET /page", stored(public(endpoint(c.getPage))))
	mux.Handle("GET /search", endpoint(c.getSearch))
	mux.Handle("GET /ready", endpoint(c.getReady))
	mux.Handle("GET /stats", endpoint(c.getStats))
	return http.MaxBytesHandler(mux, maxBody)
}

// public says that a response is the same for every user, whatever cookies they send.
func public(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "public")
		next.ServeHTTP(w, r)
	})
}

func (c *catalogue) getProduct(r *http.Request) (product, error) {
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return product{}, err
	}
	return c.product(r.Context(), id)
}

func (c *catalogue) putProduct(r *http.Request) (p product, err error) {
	if err := json.NewDecoder(r.Body).Decode(&p); err != nil {
		return p, fmt.Errorf("%w: %w", errBadRequest, err)
	}
	if len(p.words()) == 0 || len(p.Name) > maxName || p.Cents < 0 {
		return p, fmt.Errorf("%w: a product needs a name of up to %d bytes, and cents of 0 or more",
			errBadRequest, maxName)
	}
	if p.ID, err = parseID(r.PathValue("id")); err != nil {
		return p, err
	}
	return p, c.edit(r.Context(), p)
}

func (c *catalogue) postDiscount(r *http.Request) (product, error) {
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return product{}, err
	}
	cents, err := strconv.ParseInt(r.URL.Query().Get("cents"), 10, 64)
	if err != nil || cents < 0 {
		return product{}, fmt.Errorf("%w: a discount needs cents of 0 or more", errBadRequest)
	}
	return c.discount(r.Context(), id, cents)
}

func (c *catalogue) getList(r *http.Request) ([]product, error) {
	ids, err := parseIDs(r.URL.Query()["id"])
	if err != nil {
		return nil, err
	}
	return c.list(r.Context(), ids)
}

func (c *catalogue) getPage(r *http.Request) (page, error) {
	ids, err := parseIDs(r.URL.Query()["id"])
	if err != nil {
		return page{}, err
	}
	return c.page(r.Context(), ids)
}

func (c *catalogue) getSearch(r *http.Request) ([]product, error) {
	words := strings.Fields(strings.ToLower(r.URL.Query().Get("word")))
	if len(words) != 1 || len(words[0]) > maxName {
		return nil, fmt.Errorf("%w: a search is one word of up to %d bytes", errBadRequest, maxName)
	}
	return c.search(r.Context(), words[0])
}

func (c *catalogue) getReady(r *http.Request) (string, error) {
	return "ready", c.ready(r.Context())
}

func (c *catalogue) getStats(*http.Request) (map[string]cached.Stats, error) {
	return map[string]cached.Stats{
		c.products.Name(): c.products.Stats(),
		c.searches.Name(): c.searches.Stats(),
		"pages":           c.pages.Stats(),
	}, nil
}

func parseIDs(texts []string) (ids []int64, err error) {
	if len(texts) > maxIDs {
		return nil, fmt.Errorf("%w: a list has up to %d ids", errBadRequest, maxIDs)
	}
	ids = make([]int64, len(texts))
	for i, text := range texts {
		if ids[i], err = parseID(text); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

func parseID(text string) (int64, error) {
	id, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%w: the id %q is not an integer", errBadRequest, text)
	}
	return id, nil
}

// endpoint serves what answer returns as JSON. The causes of failures go to the log, not to clients.
func endpoint[T any](answer func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		value, err := answer(r)
		switch {
		case err == nil:
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(value) // It fails only if the client has left.
		case errors.Is(err, errBadRequest):
			http.Error(w, err.Error(), http.StatusBadRequest)
		case errors.Is(err, cached.ErrNotFound):
			http.Error(w, "no such product", http.StatusNotFound)
		default:
			slog.ErrorContext(r.Context(), "request failed", "route", r.Pattern, "error", err)
			http.Error(w, "try again later", http.StatusServiceUnavailable)
		}
	}
}
