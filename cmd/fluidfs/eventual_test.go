package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/fluidfs/fluidfs/internal/gossip"
	"github.com/fluidfs/fluidfs/internal/node"
)

func parseEventual(s *node.Settings, line string) error {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	check := eventualFlags(flags, s)
	if err := flags.Parse(strings.Fields(line)); err != nil {
		return err
	}
	return check()
}

func TestEventualFlags(t *testing.T) {
	var s node.Settings
	err := parseEventual(&s, "--only /a/ --only /b/../c,/d --gossip-strategy uniform --gossip-core 1")
	if err != nil || !slices.Equal(s.Only, []string{"/a", "/c", "/d"}) || s.Gossip.Strategy != gossip.Uniform || s.Gossip.PSync != 1 {
		t.Errorf("the settings are %+v (%v)", s, err)
	}
	for line, want := range map[string]string{
		"--consistency causal":   "strong or eventual",
		"--consistency=":         "strong or eventual",
		"--consistency eventual": "--sync-close",
		"--only projects":        "like /projects",
		"--only=":                "--only is empty",
		"--gossip-strategy best": "annealing",
		"--gossip-interval 0s":   "out of range",
		"--gossip-local NaN":     "0 to 1",
	} {
		if err := parseEventual(&node.Settings{SyncClose: true}, line); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s gives the error %v, want one with %q", line, err, want)
		}
	}
}
