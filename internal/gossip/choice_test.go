package gossip

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fluidfs/fluidfs/internal/ident"
)

var strategies = []Strategy{Uniform, Greedy, Annealing, Forgetting, Cooperative}

func edgeAt(id ident.Node, site string) candidate {
	return candidate{Member: Member{ID: id, Site: site, Eventual: true}}
}

func coreAt(id ident.Node, site string, rtt time.Duration) candidate {
	return candidate{Member{ID: id, Site: site, Core: true}, rtt}
}

// play makes n choices, and returns the share of them that each peer got.
func play(c *chooser, self Member, peers []candidate, s Settings, n int, reward func(ident.Node) float64) map[ident.Node]float64 {
	shares := map[ident.Node]float64{}
	for range n {
		id := c.choose(self, peers, s).ID
		c.learn(id, reward(id))
		shares[id] += 1 / float64(n)
	}
	return shares
}

func favour(best ident.Node) func(ident.Node) float64 {
	return func(id ident.Node) float64 {
		if id == best {
			return 0.6
		}
		return 0.25
	}
}

func wantShare(t *testing.T, what string, got, want float64) {
	t.Helper()
	if math.Abs(got-want) > 0.04 {
		t.Errorf("%s: %.2f of the choices, want about %.2f", what, got, want)
	}
}

func TestRewards(t *testing.T) {
	for _, c := range []struct {
		phase phase
		want  float64
	}{
		{phase{}, 0},
		{phase{0, 250 * time.Millisecond, true}, 0},
		{phase{1, 250 * time.Millisecond, true}, 0.25},
		{phase{3, 250 * time.Millisecond, true}, 0.30},
		{phase{0, 100 * time.Millisecond, true}, 0.10},
		{phase{1, 6 * time.Millisecond, true}, 0.35},
		{phase{2, 5 * time.Millisecond, true}, 0.50},
	} {
		if got := c.phase.reward(); math.Abs(got-c.want) > 1e-9 {
			t.Errorf("%+v is worth %v, want %v", c.phase, got, c.want)
		}
	}
}

func TestClassesGetTheirShares(t *testing.T) {
	peers := []candidate{coreAt(1, "a", 9*time.Millisecond), coreAt(2, "a", time.Millisecond), edgeAt(3, "a"), edgeAt(4, "b"), edgeAt(5, "b")}
	settings := Settings{Strategy: Uniform, PSync: 0.3, PLocal: 0.6}

	shares := play(newChooser(1), Member{ID: 9, Site: "a"}, peers, settings, 4000, favour(0))
	for id, want := range map[ident.Node]float64{1: 0, 2: 0.3, 3: 0.42, 4: 0.14, 5: 0.14} {
		wantShare(t, fmt.Sprint("an edge's peer ", id), shares[id], want)
	}
	shares = play(newChooser(1), Member{ID: 9, Site: "a", Core: true}, peers, settings, 4000, favour(0))
	wantShare(t, "a core node's further core peer", shares[1], 0.15)
}

func TestBanditsFindTheBestPeer(t *testing.T) {
	peers := []candidate{edgeAt(1, "b"), edgeAt(2, "b"), edgeAt(3, "b"), edgeAt(4, "b")}
	for strategy, want := range map[Strategy]float64{Uniform: 0.25, Greedy: 0.85, Annealing: 0.89, Forgetting: 0.92} {
		shares := play(newChooser(1), Member{ID: 9}, peers, Settings{Strategy: strategy}, 2000, favour(3))
		wantShare(t, strategy.String(), shares[3], want)
	}
}

func TestOnlyForgettingFollowsAChange(t *testing.T) {
	peers := []candidate{edgeAt(1, "b"), edgeAt(2, "b"), edgeAt(3, "b")}
	for strategy, follows := range map[Strategy]bool{Greedy: false, Annealing: false, Forgetting: true} {
		c, settings := newChooser(1), Settings{Strategy: strategy}
		play(c, Member{ID: 9}, peers, settings, 5000, favour(1))
		if share := play(c, Member{ID: 9}, peers, settings, 500, favour(2))[2]; share > 0.5 != follows {
			t.Errorf("%v gave the new best peer %.2f of the choices", strategy, share)
		}
	}
}

func TestCooperativeGoesWhereOthersGain(t *testing.T) {
	peers := []candidate{edgeAt(1, "b"), edgeAt(2, "b"), edgeAt(3, "b")}
	c := newChooser(1)
	for id, earnings := range map[ident.Node]float64{1: 0.3, 2: 5, 3: 9} {
		c.hear(id, earnings)
	}
	// The third earns most, but has nothing for this node.
	rewards := map[ident.Node]float64{1: 0.3, 2: 0.25}
	shares := play(c, Member{ID: 9}, peers, Settings{Strategy: Cooperative}, 1000, func(id ident.Node) float64 { return rewards[id] })
	wantShare(t, "the hub", shares[2], 0.98)
}

func TestNoSiteIsStarvedAndASeedReplays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var peers []candidate
		groups := map[group]bool{}
		for i := range rapid.IntRange(1, 12).Draw(t, "peers") {
			m := Member{ID: ident.Node(i + 1), Site: rapid.SampledFrom(strings.Fields("a b c d e")).Draw(t, "site"), Core: rapid.Bool().Draw(t, "core")}
			peers, groups[m.group()] = append(peers, candidate{m, time.Duration(i)}), true
		}
		chances := rapid.SampledFrom([]float64{0, 0.5, 1})
		settings := Settings{Strategy: rapid.SampledFrom(strategies).Draw(t, "strategy"), PSync: chances.Draw(t, "sync"), PLocal: chances.Draw(t, "local")}
		self, seed := Member{ID: 99, Site: "a", Core: rapid.Bool().Draw(t, "self")}, rapid.Uint64().Draw(t, "seed")
		window := (patience + 1) * len(groups)
		run := func() (chosen []Member) {
			c := newChooser(seed)
			for range 3 * window {
				m := c.choose(self, peers, settings)
				c.learn(m.ID, favour(1)(m.ID))
				chosen = append(chosen, m)
			}
			return chosen
		}
		chosen := run()
		for g := range groups {
			for i := range len(chosen) - window + 1 {
				if !slices.ContainsFunc(chosen[i:i+window], func(m Member) bool { return m.group() == g }) {
					t.Fatalf("%+v got none of the %d choices from %d on", g, window, i)
				}
			}
		}
		if !slices.Equal(chosen, run()) {
			t.Fatal("the same seed gave other choices")
		}
	})
}

func TestBadSettingsAreRefused(t *testing.T) {
	s, err := New(Config{Settings: DefaultSettings()})
	if err != nil {
		t.Fatal(err)
	}
	for want, spoil := range map[string]func(*Settings){
		"use one of uniform": func(s *Settings) { s.Strategy = 77 },
		"give 10ms to 1h":    func(s *Settings) { s.Interval = 0 },
		"core node":          func(s *Settings) { s.PSync = math.NaN() },
		"within the site":    func(s *Settings) { s.PLocal = 1.5 },
	} {
		settings := DefaultSettings()
		spoil(&settings)
		if err := s.Tune(settings); err == nil || !strings.Contains(err.Error(), want) || s.Settings() != DefaultSettings() {
			t.Errorf("Tune(%+v) = %v, and left %+v", settings, err, s.Settings())
		}
	}
	for _, want := range strategies {
		var got Strategy
		if name, _ := want.MarshalText(); got.UnmarshalText(name) != nil || got != want {
			t.Errorf("%v came back as %v", want, got)
		}
	}
}
