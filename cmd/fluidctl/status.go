package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

// maxEpochRows keeps the status short. Its JSON, and the log, have more.
const maxEpochRows = 5

func (t *tool) status() *cobra.Command {
	return &cobra.Command{
		Use:   "status [PATH]",
		Short: "Show the cluster, or where a path's content is",
		Long: `Show whether this node is connected, what of its work has yet to leave it or to
commit, and how far behind it is. Then show the cluster as it sees it: the nodes
and the round trips to them, space, subquorums, containers, the latest epochs, and
what is below its policy. It answers at once, with or without a network.
On buckets, show each bucket and the requests made to it since the node started.

With a PATH, show how much of the content at or under it is on this node, and
which nodes have copies.`,
		Example: `  fluidctl status
  fluidctl status ~/fluid/photos
  fluidctl status --json | jq .settled`,
		Args: cli.Args(0, 1),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, args []string) error {
			if len(args) == 0 {
				status, err := node.Status(cmd.Context())
				if err != nil {
					return err
				}
				return show(t, cmd, status, describeStatus)
			}
			placement, err := node.Locate(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return show(t, cmd, placement, func(p control.Placement) string { return describePlacement(args[0], p) })
		}),
	}
}

func describeStatus(s control.Status) string {
	facts := [][]string{{"Health", cli.Message(s.Health.Summary)}, {"Node", fmt.Sprintf("%s (%s)", cli.Name(s.Node), s.Consistency)}}
	if s.Mount != "" {
		showing := either(s.Subdir != "", ", showing "+cli.Name(string(s.Subdir)), "")
		facts = append(facts, []string{"Mount", cli.Name(string(s.Mount)) + showing + either(s.ReadOnly, ", read-only", "")})
	}
	if i := slices.IndexFunc(s.Nodes, func(m control.Member) bool { return m.Name == s.Node && m.API != "" }); i >= 0 {
		facts = append(facts, []string{"API", cli.Name(s.Nodes[i].API)})
	}
	if s.SLA != nil {
		facts = append(facts, []string{"SLA", fmt.Sprintf("utility %.2f over %d reads", s.SLA.Utility, s.SLA.Reads)})
		for _, c := range s.SLA.Choices {
			facts = append(facts, []string{"", fmt.Sprintf("%d met %s", c.Reads, c.Choice)})
		}
	}
	facts = append(facts, describeStanding(s)...)
	homeFacts, home := clusterFacts(s), describeCluster(s)
	if len(s.Buckets) > 0 {
		homeFacts, home = bucketFacts(s), []string{describeBuckets(s.Buckets)}
	}
	facts = append(facts, homeFacts...)
	facts = append(facts,
		[]string{"Files", cli.Size(s.Space.FileBytes).String()},
		[]string{"Stored here", fmt.Sprintf("%v (%v cached, %v pinned)",
			cli.Size(s.Space.StoredBytes), cli.Size(s.Space.CachedBytes), cli.Size(s.Space.PinnedBytes))},
		[]string{"Saved", fmt.Sprintf("%v by deduplication and compression", cli.Size(s.Space.SavedBytes))})
	for i, pin := range s.Pins {
		facts = append(facts, []string{either(i == 0, "Pins", ""), inMount(s.Mounted(), pin)})
	}
	parts := append([]string{table(facts)}, home...)
	if len(s.Warnings) > 0 {
		parts = append(parts, describeWarnings(s.Warnings))
	}
	return strings.Join(parts, "\n")
}

func clusterFacts(s control.Status) [][]string {
	cluster := fmt.Sprintf("epoch %d, %s", s.Epoch, either(s.Settled, "settled", "not settled"))
	if len(s.Nodes) > 1 {
		cluster += either(s.RootLeader == "", ", no root leader in reach", ", root led by "+cli.Name(s.RootLeader))
	}
	return [][]string{{"Cluster", cluster}}
}

func describeCluster(s control.Status) []string {
	nodes := [][]string{{"NODE", "SITE", "ADDRESS", "ROLE", "STATE", "ROUND TRIP", "UNCOMMITTED"}}
	for _, m := range s.Nodes {
		state, roundTrip, work := "down", "-", "-"
		if m.Up {
			state, work = either(m.Settled, "up", "catching up"), describeWork(m.Uncommitted)
			roundTrip = either(m.Name == s.Node, "this node", fmt.Sprintf("%.1f ms", m.RTTMillis))
		}
		nodes = append(nodes, []string{cli.Name(m.Name), cli.Name(m.Site), cli.Name(m.Address), role(m, s.Containers), state, roundTrip, work})
	}
	parts := []string{table(nodes)}
	// Otherwise the nodes' roles have said all that there is to say.
	if len(s.Containers) > 1 || slices.ContainsFunc(s.Containers, isRemarkable) {
		parts = append(parts, describeSubquorums(s.Subquorums), describeContainers(s.Mounted(), s.Containers))
	}
	if s.Epoch > 1 {
		parts = append(parts, describeEpochs(s.Epochs))
	}
	if len(s.BelowPolicy) > 0 {
		parts = append(parts, describeDeficits(s.Mounted(), s.BelowPolicy))
	}
	return parts
}

func isRemarkable(c control.Container) bool {
	return c.State != control.Ready || c.Failover != nil || c.Policy != control.Policy{Voters: defaultVoters}
}

func describeSubquorums(list []control.Subquorum) string {
	rows := [][]string{{"SUBQUORUM", "SITE", "VOTERS"}}
	for _, q := range list {
		rows = append(rows, []string{fmt.Sprint(q.ID), cmp.Or(cli.Name(q.Site), "(spread)"), names(q.Voters)})
	}
	return table(rows)
}

func describeEpochs(list []control.Epoch) string {
	rows := [][]string{{"EPOCH", "TIME", "REASON"}}
	for _, e := range list[max(0, len(list)-maxEpochRows):] {
		rows = append(rows, []string{fmt.Sprint(e.Number), e.Time.Local().Format(time.DateTime), cli.Message(e.Reason)})
	}
	return table(rows)
}

func role(m control.Member, containers []control.Container) string {
	role := "core"
	switch {
	case m.Edge:
		role = "edge"
	case slices.ContainsFunc(containers, func(c control.Container) bool { return c.Leader == m.Name }):
		role = "leader"
	case slices.ContainsFunc(containers, func(c control.Container) bool { return slices.Contains(c.Voters, m.Name) }):
		role = "voter"
	case m.Spare:
		role = "spare"
	}
	return role + either(m.Delegate, ", delegate", "") + either(m.Leaving, ", leaving", "")
}

func describeWork(w control.Work) string {
	var parts []string
	if w.Ops > 0 {
		parts = append(parts, count(int64(w.Ops), "op"))
	}
	if w.Bytes > 0 {
		parts = append(parts, cli.Size(w.Bytes).String())
	}
	if w.DirtyFiles > 0 {
		parts = append(parts, count(int64(w.DirtyFiles), "open file"))
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}

func describePlacement(path string, p control.Placement) string {
	copies := [][]string{{"NODE", "SITE", "HAS"}}
	for _, c := range p.Copies {
		copies = append(copies, []string{cli.Name(c.Node), cli.Name(c.Site), either(c.Up, share(c.Bytes, p.Bytes), "unknown: it is down")})
	}
	return table([][]string{
		{"Path", cli.Name(path)},
		{"Content", fmt.Sprintf("%v in %s", cli.Size(p.Bytes), count(p.Files, "file"))},
		{"Local", share(p.LocalBytes, p.Bytes)},
		{"Pinned", either(p.Pinned, "yes", "no")},
	}) + "\n" + table(copies)
}

// share rounds down, so that 100% means every byte.
func share(partBytes, wholeBytes int64) string {
	percent := 100
	if partBytes < wholeBytes {
		percent = min(99, int(100*float64(partBytes)/float64(wholeBytes)))
	}
	return fmt.Sprintf("%v (%d%%)", cli.Size(partBytes), percent)
}
