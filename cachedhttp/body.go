package cachedhttp

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"slices"
	"sync"
	"time"
)

// maxUnsizedRead is how long a body of unknown length may take and still be stored.
// Little but time tells it from a stream.
const maxUnsizedRead = time.Second

var errTooLong = errors.New("the body is too long to store")

// readWhole returns the body of resp, if that ends within limit and well before the producer's deadline.
// Otherwise resp's body still has all of it, and then any error.
func readWhole(producer context.Context, resp *http.Response, limit int) ([]byte, error) {
	if resp.ContentLength > int64(limit) || (resp.ContentLength < 0 && isStream(resp.Header)) {
		return nil, errTooLong
	}
	b := &readAhead{source: resp.Body, done: make(chan struct{})}
	resp.Body = b
	go b.gather(limit, resp.ContentLength)
	wait := time.Duration(math.MaxInt64)
	if deadline, ok := producer.Deadline(); ok {
		wait = time.Until(deadline) / 2
	}
	if resp.ContentLength < 0 {
		wait = min(wait, maxUnsizedRead)
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-b.done:
	case <-timer.C:
		b.mu.Lock()
		defer b.mu.Unlock()
		b.stopped = true
		return nil, errTooLong
	}
	switch {
	case b.buffer.Len() > limit:
		return nil, errTooLong
	case b.err != io.EOF: //nolint:errorlint // That very error.
		return nil, b.err
	}
	return slices.Clone(b.buffer.Bytes()), nil
}

// readAhead is a body whose start is read into a buffer, on a goroutine of its own.
type readAhead struct {
	source io.ReadCloser
	done   chan struct{} // closed when that goroutine has ended

	mu      sync.Mutex
	buffer  bytes.Buffer
	err     error // that ended source
	stopped bool  // the read under way is to be the last
}

// gather reads until source ends, or the buffer has more than limit.
// size is what source should have, if that is positive.
func (b *readAhead) gather(limit int, size int64) {
	defer close(b.done)
	chunk := make([]byte, 16<<10)
	var total int64
	for more := true; more; {
		n, err := b.source.Read(chunk)
		total += int64(n)
		if err == io.EOF && total < size {
			err = io.ErrUnexpectedEOF
		}
		b.mu.Lock()
		b.buffer.Write(chunk[:n])
		b.err = err
		more = err == nil && !b.stopped && total <= int64(limit)
		b.mu.Unlock()
	}
}

func (b *readAhead) Read(p []byte) (int, error) {
	if n := b.take(p); n > 0 || len(p) == 0 {
		return n, nil
	}
	<-b.done
	if n := b.take(p); n > 0 {
		return n, nil
	}
	if b.err != nil {
		return 0, b.err
	}
	return b.source.Read(p)
}

func (b *readAhead) take(p []byte) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return copy(p, b.buffer.Next(len(p)))
}

func (b *readAhead) Close() error { return b.source.Close() }
