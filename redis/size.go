package redis

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/backend"
)

// leastLimit is the lowest that a server's limits can be set.
const leastLimit = 1 << 20

// explainSize returns ErrTooLarge in place of err, if that is why a write failed.
// Redis itself has to be asked: it hangs up on such a value, and its reply is often lost.
func (b *Backend) explainSize(ctx context.Context, key string, size int, err error) error {
	if size > 0 && saysTooLarge(err) {
		return fmt.Errorf("value of %d bytes is %w: %w", size, backend.ErrTooLarge, err)
	}
	if size <= leastLimit || !hungUp(err) {
		return err
	}
	for _, setting := range []string{"proto-max-bulk-len", "client-query-buffer-limit"} {
		settings, askErr := call(ctx, b, func() (map[string]string, error) {
			node, err := b.node(ctx, key)
			if err != nil {
				return nil, err
			}
			settings, err := node.ConfigGet(ctx, setting).Result()
			if isReply(err) {
				return nil, nil
			}
			return settings, err
		})
		switch limit, unknown := strconv.Atoi(settings[setting]); {
		case askErr != nil:
			return err
		case unknown != nil:
			// A managed server has no CONFIG. But it answers, so it was the value that it would not take.
			const format = "redis: value is %w for the server, which hangs up on its %d bytes"
			return fmt.Errorf(format, backend.ErrTooLarge, size)
		case size > limit:
			return fmt.Errorf("redis: value is %w for the server's %s of %d bytes", backend.ErrTooLarge, setting, limit)
		}
	}
	return err
}

// tooLarge matches the replies by which hosted servers and proxies refuse one value, but not those of a full server.
var tooLarge = regexp.MustCompile(
	`(?i)(request|record|value) size (limit )?exceeded|exceeds maximum allowed size|too (large|big)`)

func saysTooLarge(err error) bool { return isReply(err) && tooLarge.MatchString(err.Error()) }

// hungUp reports whether the server ended a connection in the middle of a command.
func hungUp(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Op != "dial" && !op.Timeout()
	}
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || redis.HasErrorPrefix(err, "Protocol error")
}
