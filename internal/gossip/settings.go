package gossip

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Strategy is a way to choose among the peers of one class.
type Strategy uint8

const (
	// Uniform gives every peer the same chance.
	Uniform Strategy = iota
	// Greedy takes the peer with the best mean reward, and one time in five any.
	Greedy
	// Annealing is Greedy with a share of chance that shrinks as rounds go by.
	Annealing
	// Forgetting goes by recent rewards, so it follows a workload that moves.
	Forgetting
	// Cooperative is Forgetting, weighted by what each peer says that it has
	// lately earned in all its rounds. So nodes come to meet at a few hubs.
	Cooperative
)

var strategyNames = []string{
	Uniform: "uniform", Greedy: "epsilon-greedy", Annealing: "annealing", Forgetting: "forgetting", Cooperative: "cooperative",
}

func (s Strategy) String() string {
	if int(s) >= len(strategyNames) {
		return fmt.Sprintf("strategy %d", uint8(s))
	}
	return strategyNames[s]
}

// ParseStrategy is the reverse of String.
func ParseStrategy(name string) (Strategy, error) {
	i := slices.Index(strategyNames, name)
	if i < 0 {
		return 0, fmt.Errorf("there is no strategy %q: use one of %s", name, strings.Join(strategyNames, ", "))
	}
	return Strategy(i), nil
}

// MarshalText returns the strategy's name.
func (s Strategy) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText accepts a strategy's name.
func (s *Strategy) UnmarshalText(name []byte) error {
	parsed, err := ParseStrategy(string(name))
	if err == nil {
		*s = parsed
	}
	return err
}

const (
	minInterval = 10 * time.Millisecond
	maxInterval = time.Hour
)

// Settings are what may change while a Service runs.
type Settings struct {
	Strategy Strategy
	// Interval is the time between two rounds that a node begins while ops are
	// moving. An idle node waits longer.
	Interval time.Duration
	// PSync is the chance that a round is with a core node.
	PSync float64
	// PLocal is the chance that a round with an edge stays within the site.
	PLocal float64
	// Push sends a node's own ops to the others without waiting for a round.
	Push bool
}

// DefaultSettings returns those that measured best.
func DefaultSettings() Settings {
	return Settings{Strategy: Cooperative, Interval: 125 * time.Millisecond, PSync: 0.2, PLocal: 0.05, Push: true}
}

// Validate says what is wrong with the settings, if anything.
func (s Settings) Validate() error {
	if _, err := ParseStrategy(s.Strategy.String()); err != nil {
		return err
	}
	switch {
	case s.Interval < minInterval || s.Interval > maxInterval:
		return fmt.Errorf("an interval of %v between rounds is out of range: give %v to %v", s.Interval, minInterval, maxInterval)
	case !isChance(s.PSync):
		return fmt.Errorf("the chance of a round with a core node cannot be %v: give 0 to 1", s.PSync)
	case !isChance(s.PLocal):
		return fmt.Errorf("the chance of a round within the site cannot be %v: give 0 to 1", s.PLocal)
	}
	return nil
}

func isChance(p float64) bool { return p >= 0 && p <= 1 }
