package load

import (
	"context"
	"hash/maphash"

	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

// Write makes a user's changes, and sets the Err of each. No load that began before
// it returns is stored or joined afterwards: one that began during it may have missed it.
func (e *Engine[V]) Write(ctx context.Context, changes []store.Change[V], op store.Op) {
	var writeBacks []chan struct{}
	e.eachSlot(changes, func(_ *shard[V], _ uint64, s slot[V]) slot[V] {
		s.writes++
		writeBacks = s.appendWriteBack(writeBacks)
		return s
	})
	defer e.eachSlot(changes, func(shard *shard[V], hash uint64, s slot[V]) slot[V] {
		s.writes--
		s.written()
		shard.written.note(hash, shard.now.Add(1))
		e.pauses.lift(hash)
		return s
	})
	ctx = e.forWrite(ctx)
	_ = e.after(ctx, writeBacks) // If ctx has ended, the store fails the write, and repeats it later.
	store.Replace(ctx, e.Store, changes, op)
}

// forWrite lets a write whose context has ended go through where it takes no time, since nothing there would repeat it.
func (e *Engine[V]) forWrite(ctx context.Context) context.Context {
	if e.InProcess {
		return context.Background()
	}
	return ctx
}

func (e *Engine[V]) eachSlot(changes []store.Change[V], edit func(_ *shard[V], hash uint64, _ slot[V]) slot[V]) {
	for i := range changes {
		key := changes[i].Key
		hash := maphash.String(seed, key)
		s := e.table.shard(hash)
		s.Lock()
		s.putLocked(key, edit(s, hash, s.slots[key]))
		s.Unlock()
	}
}

// Clear is Write for every key.
func (e *Engine[V]) Clear(ctx context.Context, op store.Op) error {
	e.table.clearing.Add(1)
	defer e.table.clearing.Add(-1)
	var writeBacks []chan struct{}
	e.table.each(func(s *shard[V]) {
		for _, slot := range s.slots {
			writeBacks = slot.appendWriteBack(writeBacks)
		}
	})
	defer e.table.each(func(s *shard[V]) {
		for key, slot := range s.slots {
			slot.written()
			s.slots[key] = slot
		}
		for i, now := 0, s.now.Add(1); i < len(s.written); i++ {
			s.written[i].Store(now)
		}
	})
	if err := e.after(ctx, writeBacks); err != nil {
		return err
	}
	return e.Store.Clear(ctx, op)
}

// appendWriteBack appends a channel that the end of the key's write-back closes, if one is on the wire.
func (s *slot[V]) appendWriteBack(writeBacks []chan struct{}) []chan struct{} {
	if s.writer == nil {
		return writeBacks
	}
	if s.writer.stored == nil {
		s.writer.stored = make(chan struct{})
	}
	return append(writeBacks, s.writer.stored)
}

// awaited reports whether a write has come since the key's write-back began.
func (t *table[V]) awaited(key string) bool {
	s := t.shard(maphash.String(seed, key))
	s.Lock()
	defer s.Unlock()
	writer := s.slots[key].writer
	return writer != nil && writer.stored != nil
}

// after waits for write-backs to end, or one could land on top of a write.
func (e *Engine[V]) after(ctx context.Context, writeBacks []chan struct{}) error {
	for _, stored := range writeBacks {
		select {
		case <-stored:
		case <-ctx.Done():
			return ctx.Err()
		case <-e.life.Done():
			return fault.ErrClosed
		}
	}
	return nil
}

// Invalidate is store.Store.Invalidate for sorted tags, and beats the loads that have one of them.
func (e *Engine[V]) Invalidate(ctx context.Context, tags []string, how store.Mode, op store.Op) error {
	e.invalidations.add(tags)
	return e.Store.Invalidate(e.forWrite(ctx), tags, how, op)
}
