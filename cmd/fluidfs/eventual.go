package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/gossip"
	"github.com/fluidfs/fluidfs/internal/node"
	"github.com/fluidfs/fluidfs/internal/sla"
)

// eventualFlags adds the flags for working away from the core. The function that it
// returns checks them, once they have been parsed.
func eventualFlags(flags *pflag.FlagSet, s *node.Settings) func() error {
	flags.StringVar((*string)(&s.Consistency), "consistency", "",
		"the `MODE`: strong waits for a quorum, and eventual answers from this node; "+
			"an SLA such as 'strong<150ms=1,eventual=0.5' is strong, but lets late reads be weaker (default: eventual on an edge or with --bucket, else strong)")
	flags.StringSliceVar(&s.Only, "only", nil, "on an edge, follow only the container at `PATH` and those above it; may be repeated")
	g := &s.Gossip
	*g = gossip.DefaultSettings()
	flags.TextVar(&g.Strategy, "gossip-strategy", g.Strategy,
		"the `STRATEGY` for choosing a node to exchange changes with: uniform, epsilon-greedy, annealing, forgetting or cooperative")
	flags.DurationVar(&g.Interval, "gossip-interval", g.Interval, "the time between two such exchanges, while changes are moving")
	flags.Float64Var(&g.PSync, "gossip-core", g.PSync, "the `CHANCE`, from 0 to 1, that an exchange is with a core node")
	flags.Float64Var(&g.PLocal, "gossip-local", g.PLocal, "the `CHANCE` that one with an edge stays within the site")

	return func() (err error) {
		if text := string(s.Consistency); strings.ContainsAny(text, "<=,(") {
			if s.SLA, err = sla.Parse(text); err != nil {
				return fmt.Errorf("--consistency: %w", err)
			}
			s.Consistency = control.Strong
		}
		switch mode := s.Consistency; {
		case flags.Changed("consistency") && mode != control.Strong && mode != control.Eventual:
			return fmt.Errorf("--consistency %q is not a mode: give strong or eventual, or an SLA such as 'strong<150ms=1,eventual=0.5'", mode)
		case mode == control.Eventual && s.SyncClose:
			return errors.New("--sync-close waits for commits, which --consistency eventual never does: give one of the two")
		case flags.Changed("only") && len(s.Only) == 0:
			return errors.New("--only is empty: name a container, such as /projects, or leave the flag out")
		}
		for i, name := range s.Only {
			if s.Only[i], err = node.CheckOnly(name); err != nil {
				return err
			}
		}
		if err := g.Validate(); err != nil {
			return fmt.Errorf("--gossip-interval, --gossip-core or --gossip-local: %w", err)
		}
		return nil
	}
}
