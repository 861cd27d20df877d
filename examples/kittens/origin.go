package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"time"
)

const originDelay = 300 * time.Millisecond

// Kitten is what the origin serves.
type Kitten struct {
	Name string `json:"name"`
}

// origin is a slow HTTP service that counts its calls.
type origin struct {
	*httptest.Server
	calls atomic.Int64
	down  atomic.Bool
}

func startOrigin() *origin {
	o := &origin{}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		o.calls.Add(1)
		time.Sleep(originDelay)
		if o.down.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		_ = json.NewEncoder(w).Encode(Kitten{Name: "Tom"}) // The client reports a broken reply.
	}))
	return o
}

// fetch is the producer.
func (o *origin) fetch(ctx context.Context) (kitten Kitten, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, o.URL, nil)
	if err != nil {
		return kitten, err
	}
	resp, err := o.Client().Do(req)
	if err != nil {
		return kitten, err
	}
	defer resp.Body.Close() //nolint:errcheck // It was only read.
	if resp.StatusCode != http.StatusOK {
		return kitten, fmt.Errorf("origin: %s", resp.Status)
	}
	err = json.NewDecoder(resp.Body).Decode(&kitten)
	return kitten, err
}
