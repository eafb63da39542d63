package main

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

const durabilityHelp = `By default each voter keeps a copy of the content. With --erasure K+M it is cut
into K fragments, M more are added, and each goes to a site of its own: it then
outlives any M sites, in (K+M)/K times its size. With --copies N, N sites keep a
copy each. Neither has to be where the voters are.

Files can be used, and their latest changes are safe, only while a majority of the
voters is left: three that are spread outlive one site, and five outlive two.`

// contentFlags adds the flags that say what is kept of a container's content, and how.
func contentFlags(cmd *cobra.Command, p *control.Policy) {
	f := cmd.Flags()
	f.StringVar(&p.Erasure, "erasure", "", "keep its content as `K+M` fragments, each at a site of its own")
	f.IntVar(&p.Copies, "copies", 0, "keep its content as `N` copies, each at a site of its own")
	f.StringVar(&p.At, "at", "", "keep the fragments or copies at just these `SITE,...`")
	f.StringVar(&p.Retention, "retention", "", "which old versions to keep, as `RULES` like all:1h,1d:30d,deleted:7d, or default")
}

// checkDurability refuses the values that the node would take for flags left out.
func checkDurability(cmd *cobra.Command, d control.Durability) error {
	switch given := cmd.Flags().Changed; {
	case given("copies") && d.Copies == 0:
		return errors.New("--copies 0 would keep nothing: ask for at least 1")
	case given("erasure") && d.Erasure == "":
		return errors.New("--erasure is empty: write K+M, as in 2+1")
	case given("at") && d.At == "":
		return errors.New("--at is empty: name some of the sites that fluidctl status shows")
	}
	return nil
}

func (t *tool) setContainer() *cobra.Command {
	var p control.Policy
	cmd := &cobra.Command{
		Use:   "set PATH [--erasure K+M | --copies N | --on-voters] [--retention RULES] [--auto-failover[=false]]",
		Short: "Change how a container keeps its content, or whether it fails over",
		Long: `Change parts of a container's policy, and leave the rest. The command returns at
once. Content is converted in the background, and stays readable. That is done
when fluidctl status says "settled"; a collection then frees the old form.

` + durabilityHelp,
		Example: `  fluidctl container set ~/fluid --erasure 2+1
  fluidctl container set ~/fluid/legal --copies 2 --at london,paris
  fluidctl container set ~/fluid/project --auto-failover=false`,
		Args: cli.Args(1, 1),
	}
	contentFlags(cmd, &p)
	onVoters := cmd.Flags().Bool("on-voters", false, "go back to a copy of its content on each voter")
	cmd.Flags().BoolVar(&p.AutoFailover, "auto-failover", false, autoFailoverUsage)
	cmd.RunE = t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
		if err := checkDurability(cmd, p.Durability); err != nil {
			return err
		}
		var a control.Amendment
		switch asked := p.Durability != (control.Durability{}); {
		case asked && *onVoters:
			return errors.New("--on-voters goes with none of --erasure, --copies and --at: leave it out, or them")
		case asked || *onVoters:
			a.Durability = &p.Durability
		}
		if cmd.Flags().Changed("retention") {
			a.Retention = &p.Retention
		}
		if cmd.Flags().Changed("auto-failover") {
			a.AutoFailover = &p.AutoFailover
		}
		if a == (control.Amendment{}) {
			return errors.New("say what to set: --erasure, --copies, --on-voters, --retention or --auto-failover")
		}
		return node.AmendPolicy(cmd.Context(), args[0], a)
	})
	return cmd
}

// describeContent goes on from describePolicy, with what differs from the defaults.
func describeContent(c control.Container) (text string) {
	switch p := c.Policy; {
	case p.Erasure != "":
		text = ", erasure " + cli.Name(p.Erasure)
	case p.Copies > 0:
		text = ", " + either(p.Copies == 1, "1 copy", strconv.Itoa(p.Copies)+" copies")
	}
	if len(c.Sites) > 0 {
		text += " at " + cli.Name(strings.Join(slices.Sorted(slices.Values(c.Sites)), ","))
	}
	return text + either(c.Policy.Retention == "", "", ", retention "+cli.Name(c.Policy.Retention))
}
