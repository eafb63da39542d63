package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/control"
)

const (
	defaultVoters = 3

	siteUsage         = "keep all its voters at this `SITE`"
	followUsage       = "keep all its voters at whichever site uses it most"
	autoFailoverUsage = "let it fail over by itself if its voters are lost, perhaps without its last commits"
)

func (t *tool) container() *cobra.Command {
	members := []*cobra.Command{
		t.createContainer(), t.moveContainer(), t.setContainer(), t.listContainers(), t.removeContainer(), t.failOver(), t.declareLost(),
	}
	for _, cmd := range members {
		// FLUIDFS_SITE is the node's own site, and must not place a container.
		cli.Scope(cmd.Flags(), "container")
	}
	return cli.Group("container", "Create, move, change, list and remove containers",
		`A container is a directory with a log and voters of its own, so that changes in
it commit near the people who make them. The top of the file system is one.

The variables for these commands' own flags are like FLUIDFS_CONTAINER_SITE.`, members...)
}

func (t *tool) createContainer() *cobra.Command {
	var p control.Policy
	cmd := &cobra.Command{
		Use:   "create PATH [--site SITE | --follow] [--erasure K+M | --copies N]",
		Short: "Make a new, empty directory that is a container",
		Long: `Make a new, empty directory that is a container. It is yours, with mode 0755.

By default its voters are spread over the sites, so it outlives a site, and a
commit crosses the wide area. With --site or --follow a commit stays inside one
site, and the container is out of reach whenever that site is.

` + durabilityHelp,
		Example: `  fluidctl container create ~/fluid/tokyo-team --site tokyo
  fluidctl container create ~/fluid/archive --erasure 2+1`,
		Args: cli.Args(1, 1),
	}
	cmd.Flags().StringVar(&p.Site, "site", "", siteUsage)
	cmd.Flags().BoolVar(&p.Follow, "follow", false, followUsage)
	cmd.Flags().IntVar(&p.Voters, "voters", defaultVoters, "how many nodes vote: `3` or 5")
	cmd.Flags().BoolVar(&p.AutoFailover, "auto-failover", false, autoFailoverUsage)
	contentFlags(cmd, &p)
	cmd.RunE = t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
		if err := cmp.Or(checkPlacement(cmd, p.Site, p.Voters), checkDurability(cmd, p.Durability)); err != nil {
			return err
		}
		return node.CreateContainer(cmd.Context(), args[0], p)
	})
	return cmd
}

func (t *tool) moveContainer() *cobra.Command {
	var to control.Destination
	cmd := &cobra.Command{
		Use:   "move PATH (--site SITE | --follow | --spread)",
		Short: "Move a container to other voters",
		Long: `Move a container to other voters. Its path, open files and locks stay as they
are, and so does the rest of its policy. The command returns when the log has
moved. The content follows, and has arrived when fluidctl status says "settled".`,
		Example: `  fluidctl container move ~/fluid/project --site london
  fluidctl container move ~/fluid --spread --voters 5`,
		Args: cli.Args(1, 1),
	}
	cmd.Flags().StringVar(&to.Site, "site", "", siteUsage)
	cmd.Flags().BoolVar(&to.Follow, "follow", false, followUsage)
	spread := cmd.Flags().Bool("spread", false, "spread its voters over the sites")
	cmd.Flags().IntVar(&to.Voters, "voters", 0, "change the number of voters to `N`: 3 or 5")
	cmd.RunE = t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
		if err := checkPlacement(cmd, to.Site, to.Voters); err != nil {
			return err
		}
		if *spread == (to.Site != "" || to.Follow) {
			return errors.New("say where to move it, with one of --site SITE, --follow and --spread")
		}
		return node.MoveContainer(cmd.Context(), args[0], to)
	})
	return cmd
}

// checkPlacement refuses the values that the node would take for flags left out.
func checkPlacement(cmd *cobra.Command, site string, voters int) error {
	switch {
	case cmd.Flags().Changed("site") && site == "":
		return errors.New("--site is empty: name one of the sites that fluidctl status shows")
	case cmd.Flags().Changed("voters") && voters == 0:
		return errors.New("--voters 0 will not do: ask for 3 or 5")
	}
	return nil
}

func (t *tool) removeContainer() *cobra.Command {
	return &cobra.Command{
		Use:     "remove PATH",
		Short:   "Remove an empty container",
		Long:    "Remove an empty container, with its directory and its part of the history.",
		Example: `  fluidctl container remove ~/fluid/project`,
		Args:    cli.Args(1, 1),
		RunE: t.withoutResult(func(cmd *cobra.Command, node *control.Client, args []string) error {
			return node.RemoveContainer(cmd.Context(), args[0])
		}),
	}
}

func (t *tool) listContainers() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Short:   "List the containers",
		Long:    "List the containers as this node knows them. It answers at once, with or without a quorum.",
		Example: `  fluidctl container list --json | jq -r '.[].path'`,
		Args:    cli.Args(0, 0),
		RunE: t.withNode(func(cmd *cobra.Command, node *control.Client, _ []string) error {
			mount, mountErr := node.Mount(cmd.Context())
			list, err := node.Containers(cmd.Context())
			if err := cmp.Or(mountErr, err); err != nil {
				return err
			}
			return show(t, cmd, list, func(list []control.Container) string { return describeContainers(mount, list) })
		}),
	}
}

func describeContainers(mount control.Mount, list []control.Container) string {
	rows := [][]string{{"CONTAINER", "PATH", "POLICY", "STATE", "SUBQUORUM", "LEADER", "VOTERS"}}
	for _, c := range list {
		rows = append(rows, []string{
			fmt.Sprint(c.ID), inMount(mount, c.Path), describePolicy(c.Policy) + describeContent(c), describeState(c),
			either(c.Subquorum == 0, "-", fmt.Sprint(c.Subquorum)), cmp.Or(cli.Name(c.Leader), "-"), names(c.Voters),
		})
	}
	return table(rows)
}

func describeState(c control.Container) string {
	state := cli.Name(string(c.State))
	if f := c.Failover; f != nil && f.CommitsLost && c.State != control.FailingOver {
		state += fmt.Sprintf(" (may lack commits from before epoch %d)", f.Epoch)
	}
	return state
}

func describePolicy(p control.Policy) string {
	if p.Voters == 0 {
		return "in buckets"
	}
	text := either(p.Follow, "follow", either(p.Site == "", "spread", "site "+cli.Name(p.Site)))
	if p.Voters != defaultVoters {
		text += ", " + count(int64(p.Voters), "voter")
	}
	return text + either(p.AutoFailover, ", auto-failover", "")
}
