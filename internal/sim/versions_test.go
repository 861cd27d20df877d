package sim

import (
	"slices"

	"github.com/cached/cached/internal/history"
)

// nextVersion is the Version of the instances that a deploy has reached.
const nextVersion = "next"

// pickDeployed returns how many instances run nextVersion: in most seeds none, and never all.
func pickDeployed(s *scenario) int {
	d := newDice(s.seed, 0, 0, "deploy")
	if s.backend.apart() || !d.oneIn(4) {
		return 0
	}
	return 1 + d.IntN(s.instances-1)
}

// versionAt returns the Version of an instance.
func (s *scenario) versionAt(instance int) string {
	if instance < s.deployed {
		return nextVersion
	}
	return s.opts.Version
}

func (s *scenario) sameVersion(a, b int) bool { return s.versionAt(a) == s.versionAt(b) }

// byVersion splits a history into one for each Version. Each has all the writes, which reach every
// version, but only its own values. So to get another version's answer is to get one that was never made.
func (s *scenario) byVersion(all history.History) []history.History {
	if s.deployed == 0 {
		return []history.History{all}
	}
	var parts []history.History
	for _, version := range []string{s.opts.Version, nextVersion} {
		part := history.History{Values: slices.Clone(all.Values), Writes: all.Writes, Reads: slices.Clone(all.Reads)}
		part.Values = slices.DeleteFunc(part.Values, func(v history.Value) bool { return s.versionAt(v.By) != version })
		part.Reads = slices.DeleteFunc(part.Reads, func(r history.Read) bool { return s.versionAt(r.By) != version })
		parts = append(parts, part)
	}
	return parts
}

// bearsOn reports whether other can change the variant that r loads. Of another version, only a removal can.
func (k *keyHistory) bearsOn(other, r *run) bool {
	v := other.values[k.key]
	return k.sameVersion(other.by, r.by) || (v != nil && removes(v))
}

// agrees reports whether write is another version's ErrNotFound, and v the same answer, which it leaves in place.
func (s *scenario) agrees(v history.Value, write history.Write) bool {
	return v.NotFound && write.Call == notFoundCall && !s.sameVersion(v.By, write.By)
}

// removedByOtherVersion reports whether another version than r's loaded no value to store, which removes claims too.
func (k *keyHistory) removedByOtherVersion(r *run, during history.Span) bool {
	return slices.ContainsFunc(k.loads, func(other *run) bool {
		storing := history.Span{Begin: other.End, End: k.extent(other).End}
		return !k.sameVersion(other.by, r.by) && k.bearsOn(other, r) && storing.Overlaps(during)
	})
}

// mayDisplace reports whether other, which ended after r began, may have been stored in place of r's variant.
// Without a lease, a load of another version knows nothing of a variant that is stored while it runs.
// A server that cannot swap holds one variant only.
func (k *keyHistory) mayDisplace(other, r *run) bool {
	unordered := k.backend.remote() && !k.leased() && !k.sameVersion(other.by, r.by)
	return unordered && other.storable(k.key) && (k.backend == bareServers || other.asked <= k.extent(r).End)
}

// lostItsSwap reports whether other, of another version than r, was stored alone because a rival wrote the key at that moment.
func (k *keyHistory) lostItsSwap(other, r *run) bool {
	storing := func(r *run) history.Span { return history.Span{Begin: r.End, End: k.extent(r).End} }
	return k.mayDisplace(other, r) && slices.ContainsFunc(k.loads, func(rival *run) bool {
		return rival != other && rival.storable(k.key) && storing(rival).Overlaps(storing(other))
	})
}
