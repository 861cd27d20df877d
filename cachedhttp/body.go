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

// bodyPatience is how long a body of unknown length may take and still be stored. Little but time tells it from a stream.
const bodyPatience = time.Second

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
	patience := time.Duration(math.MaxInt64)
	if deadline, ok := producer.Deadline(); ok {
		patience = time.Until(deadline) / 2
	}
	if resp.ContentLength < 0 {
		patience = min(patience, bodyPatience)
	}
	impatient := time.NewTimer(patience)
	defer impatient.Stop()
	select {
	case <-b.done:
	case <-impatient.C:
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

// gather reads until source ends, or the buffer has more than limit. size is what source should have, if that is positive.
func (b *readAhead) gather(limit int, size int64) {
	defer close(b.done)
	chunk := make([]byte, 16<<10)
	for total, more := int64(0), true; more; {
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
	} else if b.err != nil {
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

// section is a range of a body.
type section struct {
	io.ReadCloser
	skip, left int64
}

func (s *section) Read(p []byte) (n int, err error) {
	if s.left == 0 {
		return 0, io.EOF
	}
	skipped, err := io.CopyN(io.Discard, s.ReadCloser, s.skip)
	s.skip -= skipped
	if err == nil {
		n, err = s.ReadCloser.Read(p[:min(int64(len(p)), s.left)])
		s.left -= int64(n)
	}
	if err == io.EOF && s.left > 0 { //nolint:errorlint // That very error.
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
