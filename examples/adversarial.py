"""64 adversarial digits in one `vmap`: each stays within a ball about its image, and in [0, 1].

The model is a softmax regression, so the attack is convex and its gap proves that no image does better.
"""

import jax
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import rsfw_jax as rsfw

RADIUS = 1.0


def classifier_and_images(count=64):
    pixels, labels = load_digits(return_X_y=True)
    pixels = pixels / 16
    model = LogisticRegression(max_iter=1000).fit(pixels[count:], labels[count:])
    return (model.coef_, model.intercept_), pixels[:count], labels[:count]


def target_loss(image, model, target):
    return -jax.nn.log_softmax(model[0] @ image + model[1])[target]


@jax.jit
def attack(model, images, targets):
    def one(image, target):
        region = rsfw.Ball(RADIUS, image) & rsfw.Bounds(0.0, 1.0)
        return rsfw.minimize(target_loss, image, region, args=(model, target))

    return jax.vmap(one)(images, targets)


def main():
    model, images, labels = classifier_and_images()
    targets = (labels + 1) % 10
    attacks = attack(model, images, targets)
    read_as = np.argmax(attacks.x @ model[0].T + model[1], axis=1)
    print(attacks.status, f"{np.sum(read_as == targets)} of {len(images)} are read as the next digit.")
    return model, images, targets, attacks


def draw(model, images, _targets, attacks):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, 10, figsize=(9, 2.5), layout="constrained")
    for row, shown, name in zip(panels, (images, attacks.x), ("image", "attack"), strict=True):
        for panel, image in zip(row, shown, strict=False):
            panel.imshow(image.reshape(8, 8), cmap="gray_r", vmin=0, vmax=1)
            panel.set(title=f"read as {np.argmax(model[0] @ image + model[1])}", xticks=[], yticks=[])
            panel.title.set_fontsize(9)
        row[0].set_ylabel(name)
    return figure


if __name__ == "__main__":
    draw(*main()).savefig("adversarial.png", dpi=90)
