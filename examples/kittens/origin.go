package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"time"
)

const (
	originDelay = 300 * time.Millisecond
	slowDelay   = time.Second
)

// Kitten is what the origin serves.
type Kitten struct {
	Name string `json:"name"`
}

// origin is a slow HTTP service that counts its calls.
type origin struct {
	*httptest.Server
	calls atomic.Int64
	down  atomic.Bool
	slow  atomic.Bool

	mu            sync.Mutex
	running, peak int
}

func startOrigin() *origin {
	o := &origin{}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		o.calls.Add(1)
		o.addRunning(1)
		time.Sleep(o.delay())
		o.addRunning(-1)
		if o.down.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		_ = json.NewEncoder(w).Encode(Kitten{Name: "Tom"}) // The client reports a broken reply.
	}))
	return o
}

func (o *origin) delay() time.Duration {
	if o.slow.Load() {
		return slowDelay
	}
	return originDelay
}

func (o *origin) addRunning(n int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.running += n
	o.peak = max(o.peak, o.running)
}

// takePeak returns the most calls that ran at once since it was last called.
func (o *origin) takePeak() (peak int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	peak, o.peak = o.peak, 0
	return peak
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
