package main

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/cached/cached"
)

// applyFlag gives the caches the mode that a feature flag names. A file stands in for the flag service.
func (c *catalogue) applyFlag(file string) error {
	text, err := os.ReadFile(file) //nolint:gosec // The operator names the file.
	if err != nil {
		return err
	}
	var mode cached.Mode
	if err := mode.UnmarshalText(bytes.TrimSpace(text)); err != nil {
		return err
	}
	return errors.Join(c.products.SetMode(mode), c.searches.SetMode(mode), c.pages.SetMode(mode))
}

// followFlag keeps the last mode while the flag cannot be read, so that no fault turns a cache back on.
func (c *catalogue) followFlag(ctx context.Context, file string) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
		if err := c.applyFlag(file); err != nil {
			slog.WarnContext(ctx, "the caches keep their mode", "mode", c.products.Mode(), "error", err)
		}
	}
}
