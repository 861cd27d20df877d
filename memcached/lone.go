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

// lone is a backend on one server, for one call at a time. It reads several keys
// on its caller's goroutine, where gomemcache would start another and wait for it.
type lone struct {
	*Backend
	conn *conn // gomemcache's only connection, which is logged in, and idle between calls
}

func newLone(addr address, s settings) *lone {
	spare := newServer(addr, s)
	l := &lone{Backend: &Backend{servers: []*server{spare}, md5Keys: s.md5Keys, releases: []func(){spare.close}}}
	dial := spare.client.DialContext
	spare.client.DialContext = func(ctx context.Context, network, name string) (net.Conn, error) {
		c, err := dial(ctx, network, name)
		l.conn, _ = c.(*conn)
		return c, err
	}
	return l
}

// GetMany leaves it to gomemcache to dial, to try again, and to explain a refusal.
func (l *lone) GetMany(ctx context.Context, keys []string) []backend.Result {
	if l.conn == nil {
		return l.Backend.GetMany(ctx, keys)
	}
	results, err := l.read(keys)
	if err == nil {
		return results
	}
	_ = l.servers[0].client.Close() // It drops the connection, so the rest of the reply reaches no other call.
	l.conn = nil
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return slices.Repeat([]backend.Result{{Err: fmt.Errorf("memcached: %w", err)}}, len(keys))
	}
	return l.Backend.GetMany(ctx, keys)
}

func (l *lone) read(keys []string) ([]backend.Result, error) {
	wireKeys, results := make([]string, len(keys)), make([]backend.Result, len(keys))
	for i, key := range keys {
		wireKeys[i] = l.wireKey(key)
	}
	if err := l.extendDeadline(); err != nil {
		return nil, err
	}
	if _, err := io.WriteString(l.conn, "get "+strings.Join(wireKeys, " ")+"\r\n"); err != nil {
		return nil, err
	}
	for {
		key, value, err := readItem(l.conn.reader)
		if err != nil || value == nil {
			return results, err
		}
		for i := range wireKeys {
			if wireKeys[i] == key {
				results[i] = backend.Result{Value: value, Found: true}
			}
		}
		if err := l.extendDeadline(); err != nil {
			return nil, err
		}
	}
}

// extendDeadline gives the next item the client's timeout, as gomemcache does.
func (l *lone) extendDeadline() error {
	return l.conn.SetDeadline(time.Now().Add(l.servers[0].client.Timeout))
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
	} else if string(value[size:]) != "\r\n" {
		return "", nil, errReply
	}
	return key, value[:size:size], nil
}
