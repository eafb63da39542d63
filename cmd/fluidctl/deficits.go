package main

import (
	"fmt"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

// maxDeficitRows keeps the status short when a node that holds many containers is down.
const maxDeficitRows = 10

func describeDeficits(mount control.Mount, list []control.Deficit) string {
	rows := [][]string{{"BELOW POLICY", "WHY"}}
	for _, d := range list[:min(len(list), maxDeficitRows)] {
		rows = append(rows, []string{inMount(mount, d.Container), describeCause(d)})
	}
	if more := len(list) - maxDeficitRows; more > 0 {
		rows = append(rows, []string{fmt.Sprintf("and %d more", more), "see --json"})
	}
	return table(rows)
}

func describeCause(d control.Deficit) string {
	node := cli.Name(d.Node)
	switch d.Cause {
	case control.TooFewSites:
		return "too few sites have a core node: add one, or change the policy"
	case control.NodeDown:
		return node + " is down: start it, or add a replacement and remove it"
	case control.Rebuilding:
		return node + " is rebuilding its share" + either(d.Bytes > 0, fmt.Sprintf(" of %v", cli.Size(d.Bytes)), "")
	case control.Waiting:
		return node + " lacks content that no node in reach can supply"
	case control.ContentLost:
		return node + " lacks content that is lost: fluidctl fsck names the files"
	}
	return fmt.Sprintf("%s: %s", node, cli.Name(string(d.Cause)))
}
