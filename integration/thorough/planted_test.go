//go:build thorough

package thorough

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	// maxSeeds is far more than any bug needs, since a seed does not decide all that the scheduler does.
	maxSeeds = "5000"
	// maxHistories is for a write to meet a load, which is up to the scheduler.
	maxHistories = 50
)

// TestPlantedBugsAreFound shows that the simulation and the history check can see what they are there for.
func TestPlantedBugsAreFound(t *testing.T) {
	build := plant(t, slices.Concat(simulatedBugs, unorderedWrites), ".", "./integration", "./internal/sim")
	t.Run("simulation", func(t *testing.T) {
		for _, b := range simulatedBugs {
			t.Run(b.name, func(t *testing.T) { checkSimulationFinds(t, build, b) })
		}
	})
	for _, h := range []historyTest{
		{build, "memory", "cached.test", "TestHistoryOfOneInstance"},
		{build, "memcached", "integration.test", "TestHistories/memcached"},
		{build, "redis", "integration.test", "TestHistories/redis"},
	} {
		t.Run("history on "+h.place, func(t *testing.T) {
			t.Run("passes with no bug", h.checkPasses)
			for _, b := range unorderedWrites {
				t.Run("fails with an unordered "+b.name, func(t *testing.T) { h.checkFinds(t, b) })
			}
		})
	}
}

var simulationFinding = regexp.MustCompile(`seed (\d+): (.*)`)

func checkSimulationFinds(t *testing.T, build plantedBuild, b bug) {
	simulate := func(bugName, from, seeds string) (string, bool) {
		return build.test(t, bugName, "sim.test",
			"-test.run=^TestFleet$", "-sim.kind="+b.finding, "-sim.from="+from, "-sim.seeds="+seeds)
	}
	out, passed := simulate(b.name, "1", maxSeeds)
	require.False(t, passed, "none of %s seeds found it", maxSeeds)
	found := simulationFinding.FindStringSubmatch(out)
	require.NotNil(t, found, "the simulation failed, but not by a check:\n%s", out)
	seed, finding := found[1], found[2]
	require.Contains(t, finding, b.finding)
	t.Logf("seed %s: %s", seed, finding)

	out, passed = simulate("", seed, "1")
	assert.True(t, passed, "that seed fails without the bug too:\n%s", out)
}

// historyTest is the test that checks histories on one backend.
type historyTest struct {
	build               plantedBuild
	place, binary, name string
}

const plainMix, taggedMix = "with", "with-tags-maxloads"

func (h historyTest) run(t *testing.T, bugName, mix string) (output string, passed bool) {
	return h.build.test(t, bugName, h.binary, "-test.run="+h.name+"/^"+mix+"$")
}

func (h historyTest) checkPasses(t *testing.T) {
	for _, mix := range []string{plainMix, taggedMix} {
		out, passed := h.run(t, "", mix)
		require.True(t, passed, out)
		assert.Contains(t, out, "--- PASS: "+h.name+"/"+mix+" ")
	}
}

func (h historyTest) checkFinds(t *testing.T, b bug) {
	mix := plainMix
	if strings.Contains(b.name, "Tags") {
		mix = taggedMix
	}
	fault := regexp.MustCompile(b.finding + ": .* before " + b.name + " on")
	var last string
	for tries := range maxHistories {
		out, passed := h.run(t, b.name, mix)
		if !passed && fault.MatchString(out) {
			t.Logf("history %d found it", tries+1)
			return
		}
		last = out
	}
	t.Errorf("none of %d histories had %q. The last:\n%s", maxHistories, fault, last)
}
