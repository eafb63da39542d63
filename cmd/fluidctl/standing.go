package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

// maxPeersNamed keeps a line short. The table of nodes has them all.
const maxPeersNamed = 3

// describeStanding answers what the user of a laptop asks first.
func describeStanding(s control.Status) [][]string {
	none := control.Work{}
	facts := [][]string{
		{"Connected", describeConnection(s)},
		{"Only here", either(s.OnlyHere == none, "nothing", describeWork(s.OnlyHere)+": not yet on any other machine")},
	}
	if s.Shared != none {
		facts = append(facts, []string{"Shared", describeWork(s.Shared) + ": on another machine too, but not yet committed"})
	}
	if s.Carried != none {
		facts = append(facts, []string{"Carrying", describeWork(s.Carried) + " for other nodes"})
	}
	if s.Connection == control.ToBuckets && !s.Behind.UpToDateAt.IsZero() { // which tell nobody of news
		return append(facts, []string{"Up to date at", s.Behind.UpToDateAt.Local().Format(time.DateTime)})
	}
	someAway := slices.ContainsFunc(s.Containers, func(c control.Container) bool { return c.State == control.Unavailable })
	return append(facts, []string{"Behind", describeLag(s.Behind, s.Connection == control.ToCore && !someAway)})
}

func describeConnection(s control.Status) string {
	switch s.Connection {
	case control.ToCore:
		return "yes, to the core"
	case control.ToBuckets:
		return "yes, to the buckets"
	case control.ToNobody:
		return "no, to nobody"
	}
	var peers []string
	for _, m := range s.Nodes {
		if m.Up && m.Name != s.Node {
			peers = append(peers, m.Name)
		}
	}
	who := either(len(peers) > maxPeersNamed, count(int64(len(peers)), "other node"), names(peers))
	return "only to " + who + ": nothing commits until a quorum of the core is in reach"
}

func describeLag(lag control.Lag, connected bool) string {
	amount := fmt.Sprintf("by %d log %s%s", lag.Entries, either(lag.Entries == 1, "entry", "entries"), either(connected, "", " or more"))
	if lag.Entries == 0 && connected {
		return "no"
	} else if lag.Entries == 0 {
		amount = "unknown"
	}
	if lag.UpToDateAt.IsZero() {
		return amount + "; not up to date since this node started"
	}
	return amount + "; last up to date at " + lag.UpToDateAt.Local().Format(time.DateTime)
}
