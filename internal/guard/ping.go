package guard

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"
)

const (
	// pingSamples is enough keys to find, all but surely, a server that holds a three-hundredth of them.
	pingSamples = 4096
	// blindPings is how many keys are read from servers that cannot be told apart.
	blindPings = 256
)

// Ping reads from every server. It uses keys under prefix, which the cache's user is allowed to read.
func (g *Guard) Ping(ctx context.Context, prefix string, timeout time.Duration) error {
	op := Op{Timeout: timeout, Insist: true, Primary: true}
	if g.locator == nil || g.locator.Locate(prefix) == "" {
		// That is all for one server, and makes a Cluster client learn where its keys are.
		if err := g.Get(ctx, prefix+"ping", op).Err; err != nil || g.locator == nil {
			return err
		}
	}
	var (
		keys, servers []string
		asked         = map[string]int{}
	)
	for i := range pingSamples {
		key := prefix + "ping" + strconv.Itoa(i)
		if server := g.locator.Locate(key); asked[server] == 0 || (server == "" && asked[server] < blindPings) {
			keys, servers = append(keys, key), append(servers, server)
			asked[server]++
		}
	}
	var errs []error
	for i, result := range g.GetMany(ctx, keys, op) {
		if server := servers[i]; result.Err != nil && server == "" {
			return result.Err
		} else if result.Err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", server, result.Err))
		}
	}
	return errors.Join(errs...)
}
