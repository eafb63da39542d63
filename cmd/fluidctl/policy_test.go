package main

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

func TestAListSaysHowContentIsKept(t *testing.T) {
	for want, c := range map[string]control.Container{
		"":                       {},
		", erasure 2+1 at a,b,c": {Sites: []string{"c", "a", "b"}, Policy: control.Policy{Durability: control.Durability{Erasure: "2+1"}}},
		", 1 copy at a":          {Sites: []string{"a"}, Policy: control.Policy{Durability: control.Durability{Copies: 1}}},
		", 2 copies at a,b, retention all:1h": {
			Sites: []string{"a", "b"}, Policy: control.Policy{Durability: control.Durability{Copies: 2}, Retention: "all:1h"},
		},
	} {
		if got := describeContent(c); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
