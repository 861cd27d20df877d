package memcached

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cached/cached/backend"
)

// maxItem is the most that a server's -I option allows.
const maxItem = 1 << 30

var errReply = errors.New("unexpected reply")

// singleConn is a backend on one server, for one call at a time. It reads several keys
// on its caller's goroutine. gomemcache would start another, which makes a tagged hit a third slower.
type singleConn struct {
	*Backend
	conn *conn // gomemcache's only connection, which is logged in, and idle between calls
}

func newSingleConn(addr address, s settings) *singleConn {
	spare := newServer(addr, s)
	b := &singleConn{Backend: &Backend{servers: []*server{spare}, md5Keys: s.md5Keys, releases: []func(){spare.close}}}
	dial := spare.client.DialContext
	spare.client.DialContext = func(ctx context.Context, network, name string) (net.Conn, error) {
		c, err := dial(ctx, network, name)
		b.conn, _ = c.(*conn)
		return c, err
	}
	return b
}

// GetMany leaves it to gomemcache to dial, to try again, and to explain a refusal.
func (b *singleConn) GetMany(ctx context.Context, keys []string) []backend.Result {
	if b.conn == nil {
		return b.Backend.GetMany(ctx, keys)
	}
	results, err := b.read(keys)
	if err == nil {
		return results
	}
	_ = b.servers[0].client.Close() // It drops the connection, so the rest of the reply reaches no other call.
	b.conn = nil
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return slices.Repeat([]backend.Result{{Err: fmt.Errorf("memcached: %w", err)}}, len(keys))
	}
	return b.Backend.GetMany(ctx, keys)
}

func (b *singleConn) read(keys []string) ([]backend.Result, error) {
	wireKeys := make([]string, len(keys))
	results := make([]backend.Result, len(keys))
	for i, key := range keys {
		wireKeys[i] = b.wireKey(key)
	}
	if err := b.extendDeadline(); err != nil {
		return nil, err
	}
	if _, err := io.WriteString(b.conn, "get "+strings.Join(wireKeys, " ")+"\r\n"); err != nil {
		return nil, err
	}
	for {
		key, value, err := readItem(b.conn.reader)
		if err != nil || value == nil {
			return results, err
		}
		for i := range wireKeys {
			if wireKeys[i] == key {
				results[i] = backend.Result{Value: value, Found: true}
			}
		}
		if err := b.extendDeadline(); err != nil {
			return nil, err
		}
	}
}

// extendDeadline gives the next item the client's timeout, as gomemcache does.
func (b *singleConn) extendDeadline() error {
	return b.conn.SetDeadline(time.Now().Add(b.servers[0].client.Timeout))
}

// readItem reads "VALUE key flags size" and the value after it. At the end of the reply the value is nil.
func readItem(r *bufio.Reader) (key string, value []byte, err error) {
	header, err := r.ReadSlice('\n')
	if err != nil || string(header) == "END\r\n" {
		return "", nil, err
	}
	rest, isItem := strings.CutPrefix(string(header), "VALUE ")
	key, rest, _ = strings.Cut(rest, " ")
	_, rest, _ = strings.Cut(rest, " ")
	size, err := strconv.Atoi(strings.TrimSuffix(rest, "\r\n"))
	if !isItem || err != nil || size < 0 || size > maxItem {
		return "", nil, errReply
	}
	value = make([]byte, size+len("\r\n"))
	if _, err := io.ReadFull(r, value); err != nil {
		return "", nil, err
	}
	if string(value[size:]) != "\r\n" {
		return "", nil, errReply
	}
	return key, value[:size:size], nil
}
