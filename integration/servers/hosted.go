package servers

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

// Hosted stands before a Redis, and answers some commands itself, as a hosted one or a proxy would.
// answer returns such a reply in RESP, or "" to pass the command on. It returns its own host:port.
// Replies keep their order only if all the commands of a pipeline are answered, or none.
func Hosted(t testing.TB, s *Server, answer func(command []string) (reply string)) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	var wg sync.WaitGroup
	wg.Go(func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			wg.Go(func() { intercept(t.Context(), client, s.Addr(), answer) })
		}
	})
	t.Cleanup(func() {
		require.NoError(t, listener.Close())
		wg.Wait()
	})
	return listener.Addr().String()
}

func intercept(ctx context.Context, client net.Conn, addr string, answer func([]string) string) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = client.Close() })
	server, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	go relay(server, client.Write)
	for requests := bufio.NewReader(client); err == nil; {
		var command []string
		if command, err = readCommand(requests); err != nil {
			return
		}
		if reply := answer(command); reply != "" {
			_, err = io.WriteString(client, reply)
		} else {
			_, err = io.WriteString(server, formatCommand(command))
		}
	}
}

func readCommand(r *bufio.Reader) (command []string, _ error) {
	var count, size int
	if _, err := fmt.Fscanf(r, "*%d\r\n", &count); err != nil {
		return nil, err
	}
	for range count {
		if _, err := fmt.Fscanf(r, "$%d\r\n", &size); err != nil {
			return nil, err
		}
		word := make([]byte, size+len("\r\n"))
		if _, err := io.ReadFull(r, word); err != nil {
			return nil, err
		}
		command = append(command, string(word[:size]))
	}
	return command, nil
}

func formatCommand(command []string) string {
	var b strings.Builder
	fmt.Fprintf(&b, "*%d\r\n", len(command))
	for _, word := range command {
		fmt.Fprintf(&b, "$%d\r\n%s\r\n", len(word), word)
	}
	return b.String()
}
