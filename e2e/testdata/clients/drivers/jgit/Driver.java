import java.io.File;
import java.nio.file.Path;
import java.util.List;
import org.eclipse.jgit.api.CloneCommand;
import org.eclipse.jgit.api.Git;
import org.eclipse.jgit.transport.PushResult;
import org.eclipse.jgit.transport.RefSpec;
import org.eclipse.jgit.transport.RemoteRefUpdate;
import org.eclipse.jgit.transport.SshSessionFactory;
import org.eclipse.jgit.transport.sshd.SshdSessionFactoryBuilder;
import org.eclipse.jgit.util.FS;

/** Drives JGit, with Apache MINA for SSH. */
public class Driver {
    public static void main(String[] args) throws Exception {
        // Measuring the file system's clock takes seconds, and nothing here needs the result.
        FS.FileStoreAttributes.setBackground(true);
        if (!System.getenv().getOrDefault("CLIENT_KEY", "").isEmpty()) {
            useKey(Path.of(System.getenv("CLIENT_KEY")));
        }
        switch (args[0]) {
            case "clone" -> {
                CloneCommand clone = Git.cloneRepository().setURI(args[1]).setDirectory(new File(args[2]));
                (args.length > 3 ? clone.setDepth(Integer.parseInt(args[3])) : clone).call();
            }
            case "fetch" -> Git.open(new File(args[1])).fetch().call();
            default -> push(Git.open(new File(args[1])), new RefSpec(args[2]));
        }
        System.exit(0);
    }

    private static void useKey(Path key) {
        File home = new File(System.getenv("HOME"));
        SshSessionFactory.setInstance(new SshdSessionFactoryBuilder()
                .setHomeDirectory(home)
                .setSshDirectory(new File(home, ".ssh"))
                .setConfigFile(dir -> null)
                .setDefaultIdentities(dir -> List.of(key))
                .build(null));
    }

    private static void push(Git git, RefSpec refspec) throws Exception {
        for (PushResult result : git.push().setRefSpecs(refspec).call()) {
            for (RemoteRefUpdate update : result.getRemoteUpdates()) {
                if (update.getStatus() != RemoteRefUpdate.Status.OK) {
                    System.err.println(update.getRemoteName() + " refused: " + update.getMessage());
                    System.exit(1);
                }
            }
        }
    }
}
